"""What is wrong with a site or the fleet, and what to do about it."""

from typing import Any

from sunvane.config import Config
from sunvane.core.site import Site
from sunvane.core.times import HOUR, MINUTE, iso
from sunvane.ingest.validation import Clock
from sunvane.messages import Alert
from sunvane.messages.http import Finding, RecentRefusal, SiteStatus, SiteSummary
from sunvane.messages.state import State, StateStore
from sunvane_services.providers import PROVIDERS
from sunvane_services.providers.state import attributions

_SILENT_AFTER = 3 * HOUR
_URGENT = {
    *("stale-day-ahead", "no-bid", "model-failed", "drift", "unannounced-outage"),
    *("service-failed", "clock-ahead", "connector-failed"),
}
_REMEDIES = {
    "stale-weather": "Check the feed. If it simply runs less often, set `every` on its source",
    "degraded-weather": "Mend the feed, and send its broken runs again with a higher revision",
    "training-failed": "The last model stays in use, and the fit is tried again tomorrow",
    "model-failed": "Put the model's file back from a backup, or wait for the next refit",
    "late-member": "See the status of the members that it names",
    "stale-day-ahead": "Mend the feed before the gate, or send an override",
    "no-bid": "Connect the site's weather, or send an override for every step",
    "unannounced-outage": "Ask the plant, and send availability with the expected end",
    "input-refused": "Mend the sender or the configuration, and send it again",
    "connector-failed": "Check its address, rights and settings. It is tried again by itself",
    "feed-degraded": "It is asked for again by itself. Until then, older runs and other sources serve",
    "bad-config": "Mend the file. It is read again when it is saved",
    "service-failed": "This is a fault in Sunvane or its state. After a fix, run `sunvane retry`",
    "clock-ahead": "Put the clock that is wrong right, then run `sunvane sites reset-clock`",
    "log-lost": "Restore a backup if there is one, and send again what came since",
}
DAMAGE = ValueError, LookupError, TypeError, AttributeError


def raised_in(status: dict[str, Any]) -> list[Alert]:
    return [Alert(**own) for own in status.get("raised", {}).values()]


def _finding(alert: Alert) -> Finding:
    remedy = _REMEDIES.get(alert.name, f"See `{alert.name}` in docs/runbook.md")
    return Finding(
        name=alert.name, urgency=1 + (alert.name in _URGENT), what=alert.detail, remedy=remedy
    )


def _feeds(config: Config, site: Site, connector: str) -> bool:
    meters = [own for own in config.meter.values() if own.site in (None, site.id)]
    sources = [config.nwp[name] for name in config.sources_of(site)]
    return site.id in config.sites and {
        "meter files": any(own.watch for own in meters),
        "mqtt": any(own.mqtt for own in meters),
        "weather files": any(own.watch for own in sources),
        **{name: any(source.provider == name for source in sources) for name in PROVIDERS},
    }.get(connector, True)


class Overview:
    """The fleet as the view has it at one moment. `now` is the machine's time."""

    def __init__(self, config: Config, rows: StateStore, clock: Clock, now: float) -> None:
        self._config, self._rows, self._wall, self._now = config, rows, clock == "wall", int(now)
        self.fleet_alerts = self.alerts("")

    def alerts(self, name: str) -> list[Alert]:
        try:
            return raised_in(State(name, self._rows).get_json("status", {}))
        except DAMAGE:
            return []

    def _findings(self, site: Site, status: dict[str, Any]) -> list[Finding]:
        config, now = self._config, self._now if self._wall else status.get("clock", 0)
        found = [_finding(alert) for alert in raised_in(status) if alert.name != "ramp"]
        found += [
            _finding(alert)
            for alert in self.fleet_alerts
            if alert.name in ("connector-failed", "feed-degraded")
            and _feeds(config, site, alert.subject)
        ]

        def add(name: str, urgency: int, what: str, remedy: str) -> None:
            found.append(Finding(name=name, urgency=urgency, what=what, remedy=remedy))

        late = max(config.forecast.every, site.step) + 10 * MINUTE + HOUR * (not self._wall)
        if "issue_time" not in status:
            waits = "One is issued with the next weather run, or on the schedule"
            add("no-forecast", 1, "No forecast yet", waits if now else "Send weather or readings")
        elif now - status["issue_time"] > late:
            stopped = now - status.get("clock", 0) > late
            remedy = f"Its inbox stands at {iso(status.get('clock', 0))}. " + (
                "Sunvane, or its ingestion, is not running"
                if stopped
                else f"No forecasting service runs {config.official_of(site)}, or it is behind"
            )
            add("overdue", 2, "The forecast is overdue", remedy)
        if "issue_time" in status and status["next_day_energy"] is None:
            what = "With so little data, the forecast is only a guess, and no bid is made from it"
            add("no-data", 1, what, "Send a weather run, or put one in a watched folder")
        if now - status.get("last_reading", 0) > _SILENT_AFTER:
            what = "The meter is silent" if "last_reading" in status else "No reading yet"
            add("no-readings", 1, what, "Check the meter's link, and send what is missing")
        if status.get("fallback_share", 0) > 0.5:
            what = f"{status['fallback_share']:.0%} of the forecast is a fallback"
            add("fallback", 1, what, "The forecast's `fallback` says why; see docs/models.md")
        return sorted(found, key=lambda own: -own.urgency)

    def _judged(self, site: Site) -> tuple[dict[str, Any], list[Finding]]:
        try:
            status = State(site.id, self._rows).get_json("status", {})
            return status, self._findings(site, status)
        except DAMAGE:
            remedy = "Stop the gateway, and run `sunvane topics reset-view`"
            return {}, [
                Finding(
                    name="damaged-state",
                    urgency=2,
                    what="Its stored view is damaged",
                    remedy=remedy,
                )
            ]

    def summary(self, site: Site) -> SiteSummary:
        config, (status, findings) = self._config, self._judged(site)
        portfolio = config.portfolios.get(site.id)
        return SiteSummary(
            id=site.id,
            name=site.name or site.id,
            kind="portfolio" if portfolio else site.kind,
            capacity=site.capacity,
            unit=site.unit,
            timezone=config.zone_of(site.id),
            models=[*config.models_of(site), *(() if portfolio else config.verification.vendors)],
            members=list(portfolio.members) if portfolio else [],
            simulated=config.simulated,
            as_of=(self._now if self._wall else status.get("clock")) or None,
            has_market=site.id in config.markets,
            alerts=raised_in(status),
            attention=[own.what for own in findings],
            urgency=max((own.urgency for own in findings), default=0),
            attribution=attributions(config, site),
            **status,
        )

    def status(self, name: str) -> SiteStatus:
        """Of a site or a portfolio; or for the empty name, of what concerns none of them."""
        status, findings = self._judged(self._config.subjects[name]) if name else ({}, [])
        try:
            refused = [
                RecentRefusal(**own) for own in State(name, self._rows).get_json("refusals", [])
            ]
        except DAMAGE:
            refused = []
        return SiteStatus(
            site=name,
            issue_time=status.get("issue_time"),
            findings=findings if name else list(map(_finding, self.fleet_alerts)),
            refused=refused[::-1],
        )
