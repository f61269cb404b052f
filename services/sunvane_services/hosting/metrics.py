"""Prometheus metrics, read at each scrape from the state that this process owns."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from sunvane.streams.log import LogError
from sunvane.streams.service import Gauge
from sunvane_services.desk import Desk
from sunvane_services.hosting.host import Host, groups_with_state
from sunvane_services.portfolio import PortfolioService
from sunvane_services.providers.state import feed_statuses

HELP = {
    "nbias": "Mean of measured minus forecast, as a share of capacity",
    "nmae": "Mean absolute error of the median, as a share of capacity",
    "nrmse": "Root mean squared error of the mean, as a share of capacity",
    "ncrps": "Continuous ranked probability score, as a share of capacity",
    "npinball": "Mean pinball loss, as a share of capacity",
    "scored_points": "Pairs of a forecast and a reading in the window",
    "improvement": "1 - score / the reference's score, on the points that they share",
    "cumulated_squared_error": "Sum over the same points for every model, as shares of capacity squared",
    "rejected_total": "Messages on the rejected topic; the site is empty if it is unknown",
    "flagged_readings": "Readings of the last seven days that carry a quality flag",
    "coverage": "Share of readings within the 80% interval",
    "drift_evidence": "Evidence of a fault with that cause; an alert is raised at 1",
    "drift_size": "While drift is raised: measured over expected energy, less 1",
    "revenue": "From the settled steps of the last market day that has any, or of its month",
    "imbalance_cost": "What imbalance lost against the day-ahead price, on the same steps",
    "gap_to_perfect": "How much more selling exactly what was delivered would have earned",
    "gain_over_vendor": "How much more the bids earned than the vendor's forecast, on shared steps",
    "settled_steps": "Market steps that the sums of money cover",
    "unsettled_steps": "Market steps of the last 62 days left out, for want of a bid, a reading or a price",
    "damaged_state": "1 while a state row of the site cannot be read",
    "alert": "1 while an alert is raised",
    "clock_timestamp_seconds": "The time that the site's inbox has reached",
    "schedule_seconds": "Time from one scheduled official forecast to the next",
    "reading_age_seconds": "Time since the end of the newest reading",
    "weather_age_seconds": "Time since the newest usable run was issued",
    "issued_timestamp_seconds": "Issue time of the model's newest forecast",
    "official_timestamp_seconds": "Issue time of the newest official forecast",
    "fallback_ratio": "Share of the newest forecast's steps that are fallbacks",
    "trained_timestamp_seconds": "End of the data in the last refit without a failure",
    "feed_run_timestamp_seconds": "Issue time of the newest run that the source's provider delivered",
    "feed_polled_timestamp_seconds": "When the source's poller last polled",
    "feed_lacking_runs": "Runs within `catch_up` that are late, partial or missing",
    "feed_failing": "1 while the source's provider cannot be reached or refuses",
    "open_position_megawatts": "The largest long or short position of a step that is yet to end",
    "files_waiting": "Files that have yet to reach the market's folder",
    "file_delivered_timestamp_seconds": "When a file last reached the market's folder",
    "handled_total": "Records handled and committed",
    "retries_total": "Batches tried again after a failure",
    "errors_total": "Records that a service failed on",
    "needed": "1 for each group that the configuration needs, in whichever process",
    "ready": "1 while the group works",
    "lag": "Records not yet handled",
}


def _family(name: str) -> Metric:
    kind = "counter" if name.endswith("_total") else "gauge"
    return Metric(f"sunvane_{name.removesuffix('_total')}", HELP[name], kind)


class Metrics(Collector):
    def __init__(self, host: Host) -> None:
        self._host = host

    def _feed_gauges(self) -> Iterator[Gauge]:
        if "ingestion" not in self._host.services:
            return
        for feed in feed_statuses(self._host.config, self._host.archive.folder):
            labels = {"source": feed.source, "provider": feed.provider}
            yield Gauge("feed_run_timestamp_seconds", labels, feed.newest_run or 0)
            yield Gauge("feed_polled_timestamp_seconds", labels, feed.polled_at or 0)
            yield Gauge("feed_lacking_runs", labels, len(feed.lacking))
            yield Gauge("feed_failing", labels, int(bool(feed.failure)))

    def _group_gauges(self) -> Iterator[Gauge]:
        runners, config = self._host.runners, self._host.config
        optional = {PortfolioService.group: config.portfolio, Desk.group: config.market}
        for group in groups_with_state(config):
            if optional.get(group, True):
                yield Gauge("needed", {"group": group}, 1)
        for runner in runners:
            labels = {"group": runner.service.group}
            yield Gauge("handled_total", labels, runner.handled)
            yield Gauge("retries_total", labels, runner.failures)
            yield Gauge("errors_total", labels, runner.errors)
            yield Gauge("ready", labels, runner.member.ready and not runner.trouble)
        with suppress(LogError):  # the other metrics are still wanted while the broker is down
            for runner in runners:
                for topic, lag in runner.member.lag().items():
                    yield Gauge("lag", {"group": runner.service.group, "topic": topic}, lag)

    def collect(self) -> Iterable[Metric]:
        # Only configured sites are read, so no input can add a series.
        sites = ["", *self._host.config.subjects]
        site_gauges = (runner.gauges(sites) for runner in self._host.runners)
        families: dict[str, Metric] = {}
        for name, labels, value in chain(*site_gauges, self._feed_gauges(), self._group_gauges()):
            if name not in families:
                families[name] = _family(name)
            families[name].add_sample(f"sunvane_{name}", labels, value)
        return families.values()
