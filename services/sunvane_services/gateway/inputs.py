"""The state of each feed, and of each site's meter and weather."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from sunvane.config import Config
from sunvane.core.times import DAY, iso
from sunvane.messages.control_room import Feed, InputState
from sunvane.messages.flags import FAULTS, HELD_BACK, flag_names
from sunvane.messages.http import Finding
from sunvane_services.gateway.snapshot import Entry, Listing, common_zone
from sunvane_services.gateway.status import concerns_the_desk
from sunvane_services.providers import PROVIDERS
from sunvane_services.providers.state import FeedStatus

_SENT = "HTTP or a topic"
_WATCHED = "A watched folder"
_STALE_AFTER = 3 * DAY // 2  # for vendors and prices, as for weather that is taken to come daily
_OF_INPUT = {
    *("no-readings", "stale-weather", "degraded-weather", "input-refused"),
    *("connector-failed", "feed-degraded", "damaged-state"),
}
_LACKING_RUNS_SHOWN = 3


class Intake(NamedTuple):
    entry: Entry
    state: InputState
    problems: list[str]
    weather_run: int | None


def _runs(status: dict[str, Any]) -> dict[str, int]:
    """The newest run of each source. A view that an earlier release built knows only the forecast's."""
    used = (
        {status.get("weather_source"): status["weather_run"]} if status.get("weather_run") else {}
    )
    return {**used, **status.get("runs", {})}


def _concerns_input(finding: Finding) -> bool:
    stuck_meter = finding.name == "drift" and finding.alert and finding.alert.subject == "meter"
    return (finding.name in _OF_INPUT and not concerns_the_desk(finding)) or bool(stuck_meter)


def _intake(config: Config, entry: Entry) -> Intake:
    status = entry.diagnosis.status
    findings = [
        finding
        for finding in filter(_concerns_input, entry.diagnosis.findings)
        if finding.name != "no-readings" or "last_reading" in status
    ]
    problems = [finding.what for finding in findings]
    power, flags = status.get("meter", (0, 0))
    if power is None:
        problems.append("The last reading has no value")
    elif faults := flags & FAULTS & ~HELD_BACK:
        problems.append(f"The last reading is flagged: {', '.join(flag_names(faults))}")
    weather_run = max(_runs(status).values(), default=None)
    awaited = [] if "last_reading" in status else ["No reading yet"]
    if weather_run is None and config.sources_of(entry.site):
        awaited.append("No weather run yet")
    state: InputState = "check" if problems else "waiting" if awaited else "well"
    if any(finding.urgency > 1 for finding in findings):
        state = "urgent"
    return Intake(entry, state, problems + awaited, weather_run)


def intakes(listing: Listing) -> dict[int, Intake]:
    """For each site, by its place in the listing. A portfolio has no input of its own."""
    sites = (entry for entry in listing.entries if entry.kind != "portfolio")
    return {entry.number: _intake(listing.config, entry) for entry in sites}


def _some(entries: list[Entry]) -> str:
    more = f" and {len(entries) - 1:,} more" if entries[1:] else ""
    return f"{entries[0].name}{more}"


def _feed(
    kind: Any, name: str, via: str, newest: list[tuple[Entry, int | None]], stale: list[Entry]
) -> Feed:
    """From each site that uses the feed, with the time of the newest thing that it got."""
    got = [time for _, time in newest if time]
    stale_sites = {entry.number for entry in stale}
    without = [entry for entry, time in newest if not time and entry.number not in stale_sites]
    problems = [f"{'Silent' if kind == 'readings' else 'Stale'} at {_some(stale)}"] if stale else []
    problems += [f"Nothing yet for {_some(without)}"] if without and got else []
    return Feed(
        kind=kind,
        name=name,
        via=via,
        automatic=via != _SENT,
        timezone=common_zone(entry for entry, _ in newest),
        state="check" if problems else "well" if got else "waiting",
        sites=len(newest),
        lacking=len(stale) + len(without),
        newest=max(got, default=None),
        problems=problems,
    )


def _has(entry: Entry, name: str, subject: str | None = None) -> bool:
    return any(
        finding.name == name and (finding.alert and finding.alert.subject) == subject
        for finding in entry.diagnosis.findings
    )


def _weather(listing: Listing, sites: list[Entry]) -> Iterator[Feed]:
    config, users = listing.config, defaultdict(list)
    for entry in sites:
        runs = _runs(entry.diagnosis.status)
        for name in config.sources_of(entry.site):
            users[name].append((entry, runs.get(name)))
    for name, newest in users.items():
        source = config.nwp[name]
        stale = [entry for entry, _ in newest if _has(entry, "stale-weather", name)]
        via = source.provider or (_WATCHED if source.watch else _SENT)
        feed = _feed("weather", name, via, newest, stale)
        if source.provider in PROVIDERS:
            feed.attribution = PROVIDERS[source.provider].attribution
        connector = source.provider or ("weather files" if source.watch else None)
        yield _with_alerts(feed, listing, connector)


def _with_alerts(feed: Feed, listing: Listing, connector: str | None) -> Feed:
    for finding in listing.overview.connector_findings:
        if finding.alert and finding.alert.subject == connector:
            feed.problems.insert(0, finding.what)
            feed.state = "urgent" if finding.urgency > 1 or feed.state == "urgent" else "check"
    return feed


def _readings(listing: Listing, sites: list[Entry]) -> Iterator[Feed]:
    """A row for each way in which readings come, since a fleet may have a meter table for each site."""
    ways = {"meter files": _WATCHED, "mqtt": "MQTT"}
    users = defaultdict(list)
    for entry in sites:
        used = [way for way in ways if listing.overview.is_fed_by(entry.site, way)]
        for way in used or ["readings"]:
            users[way].append((entry, entry.diagnosis.status.get("last_reading")))
    for way, newest in users.items():
        silent = [entry for entry, time in newest if time and _has(entry, "no-readings")]
        feed = _feed("readings", way, ways.get(way, _SENT), newest, silent)
        yield _with_alerts(feed, listing, way)


def _vendors(listing: Listing) -> Iterator[Feed]:
    """A vendor need not cover every site, so only those that it has sent for, or that follow it, count."""
    config = listing.config
    for name in config.verification.vendors:
        newest = [
            (entry, time)
            for entry in listing.entries
            if (time := entry.diagnosis.status.get("vendors", {}).get(name))
            or config.official_of(entry.site) == name
        ]
        stale = [e for e, time in newest if time and e.now - time > _STALE_AFTER]
        yield _feed("vendor", name, _SENT, newest, stale)


def _markets(listing: Listing) -> Iterator[Feed]:
    """A site need not trade, so only those that have count, and trades are never stale."""
    config, by_id = listing.config, {entry.site.id: entry for entry in listing.entries}
    for name, market in config.market.items():
        if not (entries := [by_id[site] for site in config.market_sites[name] if site in by_id]):
            continue
        prices = [(entry, entry.diagnosis.status.get("prices_until")) for entry in entries]
        stale = [entry for entry, time in prices if time and entry.now - time > _STALE_AFTER]
        trades = [(e, time) for e in entries if (time := e.diagnosis.status.get("trades_until"))]
        for kind, newest, lacking, watched, connector in (
            ("prices", prices, stale, market.watch_prices, "price files"),
            ("trades", trades, [], market.watch_trades, "trade files"),
        ):
            row = _feed(kind, name, _WATCHED if watched else _SENT, newest, lacking)
            yield _with_alerts(row, listing, connector if watched else None)


def feeds(listing: Listing) -> list[Feed]:
    """Every feed of the sites in the listing, as far as the view knows them."""
    sites = [entry for entry in listing.entries if entry.kind != "portfolio"]
    return [
        *_weather(listing, sites),
        *_readings(listing, sites),
        *_vendors(listing),
        *_markets(listing),
    ]


def with_progress(feed: Feed, progress: FeedStatus) -> Feed:
    """Add what the poller of a fetched source has noted."""
    problems = [text for text in (progress.failure, progress.warning) if text]
    problems += [
        f"The run of {iso(run.issue_time)}: {run.reason}"
        for run in progress.lacking[:_LACKING_RUNS_SHOWN]
    ]
    new = [text for text in problems if not any(text in known for known in feed.problems)]
    state = (
        "urgent" if progress.failure or feed.state == "urgent" else "check" if problems else None
    )
    changes = {"polled_at": progress.polled_at, "problems": feed.problems + new}
    return feed.model_copy(update=changes | {"state": state or feed.state})
