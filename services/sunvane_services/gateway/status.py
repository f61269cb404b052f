"""What is wrong with a site or the fleet, and what to do about it."""

from collections import defaultdict
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, NamedTuple

import orjson

from sunvane.config import COMBINED, Config
from sunvane.config.portfolio import Member, Portfolio
from sunvane.core.site import Site
from sunvane.core.times import HORIZON, HOUR, MINUTE, iso
from sunvane.ingest.validation import Clock
from sunvane.messages import Alert
from sunvane.messages.http import Finding, RecentRefusal, SiteState, SiteStatus, SiteSummary
from sunvane.messages.state import StateStore, unwrap
from sunvane_services.gateway.acknowledgements import acknowledgement_of, occurrence_of
from sunvane_services.gateway.outlook import limits_after
from sunvane_services.providers import PROVIDERS
from sunvane_services.providers.state import attributions

_SILENT_AFTER = 3 * HOUR
_URGENT = {
    *("delivery-failed", "schedule-limit", "position-limit"),
    *("stale-day-ahead", "no-bid", "model-failed", "drift", "unannounced-outage"),
    *("service-failed", "clock-ahead", "connector-failed"),
}
_REMEDIES = {
    "stale-weather": "Check the feed. If it simply runs less often, set `every` on its source",
    "degraded-weather": "Fix the feed, and send its broken runs again with a higher revision",
    "training-failed": "The last model stays in use, and the fit is tried again tomorrow",
    "model-failed": "Put the model's file back from a backup, or wait for the next refit",
    "late-member": "See the status of the members that it names",
    "stale-day-ahead": "Fix the feed before the gate, or send an override",
    "no-bid": "Connect the site's weather, or send an override for every step",
    "position-limit": "Trade the open steps, and send the trades. If the forecast is wrong, override it",
    "delivery-failed": "Repair the folder, or set another. Its files wait, and then go out in order",
    "schedule-limit": "Send further changes of that day to the grid operator in another way",
    "unannounced-outage": "Ask the plant, and send availability with the expected end",
    "input-refused": "Fix the sender or the configuration, and send it again",
    "connector-failed": "Check its address, rights and settings. It is tried again by itself",
    "feed-degraded": "It is requested again by itself. Until then, older runs and other sources are used",
    "bad-config": "Fix the file. It is read again when it is saved",
    "service-failed": "This is a fault in Sunvane or its state. After a fix, run `sunvane retry`",
    "clock-ahead": "Correct the wrong clock, then run `sunvane sites reset-clock`",
    "log-lost": "Restore a backup if there is one, and send again what came since",
}
# A few words for a list. `{}` stands for the alert's subject.
_TITLES = {
    "stale-weather": "Weather feed {} is stale",
    "degraded-weather": "The weather is partial or suspect",
    "training-failed": "Training of {} failed",
    "model-failed": "Model {} failed",
    "late-member": "Members missed the deadline",
    "stale-day-ahead": "The bid rests on a fallback",
    "no-bid": "No bid",
    "position-limit": "The position is too {}",
    "delivery-failed": "Files cannot be delivered",
    "schedule-limit": "The schedule of {} can be revised no more",
    "unannounced-outage": "Unannounced outage or curtailment",
    "input-refused": "Input was refused",
    "connector-failed": "Connector for {} is failing",
    "feed-degraded": "Runs from {} are late or partial",
    "bad-config": "Could not load the {}",
    "service-failed": "Service {} failed on a record",
    "clock-ahead": "The clock is ahead",
    "log-lost": "The log was lost",
    "drift": "Drift ({})",
    "storm": "Storm warning",
    "icing": "Icing warning",
    "snow": "Snow warning",
    "ramp": "Ramp {}",
    "bias": "The forecast is biased",
    "calibration": "The forecast's range is off",
    "skill": "The forecast has little skill",
}
# The findings of a member that bear on its portfolio's forecast.
_PASSED_UP = {
    *("stale-weather", "degraded-weather", "connector-failed", "feed-degraded", "no-readings"),
    *("no-forecast", "overdue", "no-data", "fallback", "model-failed", "drift", "clock-ahead"),
    *("service-failed", "damaged-state", "unannounced-outage", "outage", "set-point"),
}
_NOTABLE_SHARE = 0.05  # of a portfolio's capacity; else a large one would always need a check
_NAMED_MEMBERS, _LISTED_MEMBERS = 3, 20
_DESK_CONNECTORS = ("price files", "trade files")
_LIMITS = {"outage": "Outage", "set-point": "Set point"}
DAMAGED_ROW_ERRORS = ValueError, LookupError, TypeError, AttributeError

Sees = Callable[[str], bool]


class Diagnosis(NamedTuple):
    status: dict[str, Any]  # the site's status row
    findings: list[Finding]  # the most urgent first

    @property
    def urgency(self) -> int:
        return max((finding.urgency for finding in self.findings), default=0)

    @property
    def state(self) -> SiteState:
        if self.urgency:
            return "urgent" if self.urgency > 1 else "check"
        return "limited" if any(finding.name in _LIMITS for finding in self.findings) else "well"


def _sees_all(site: str) -> bool:
    return True


def _raised_alerts(status: dict[str, Any]) -> list[Alert]:
    return [Alert(**fields) for fields in status.get("raised", {}).values()]


def alert_finding(status: dict[str, Any], key: str) -> Finding:
    """The alert that is raised under `key`, in plain words."""
    alert = Alert(**(fields := status["raised"][key]))
    name, what = alert.name, alert.detail
    if name == "stale-weather":
        what = f"Weather feed {alert.subject}: {what}"
    elif name == "degraded-weather" and status.get("weather_source"):
        what = f"{what}. Its newest run is from the feed {status['weather_source']}"
    return Finding(
        name=name,
        urgency=1 + (name in _URGENT),
        title=_TITLES.get(name, name.replace("-", " ").capitalize()).format(alert.subject),
        what=what,
        remedy=_REMEDIES.get(name, f"See `{name}` in docs/runbook.md"),
        alert={
            "site": alert.site,
            "subject": alert.subject,
            "occurrence": occurrence_of(fields),
            "since": fields.get("since", alert.time),
            "acknowledged": acknowledgement_of(status, key),
        },
    )


def concerns_the_desk(finding: Finding) -> bool:
    """Whether it is about a connector that has no bearing on forecasts."""
    return finding.alert is not None and finding.alert.subject in _DESK_CONNECTORS


def _alert_findings(status: dict[str, Any]) -> list[Finding]:
    """Ramps are everyday weather, so they need no attention."""
    raised = status.get("raised", {})
    return [alert_finding(status, key) for key in raised if raised[key]["name"] != "ramp"]


def _limit_findings(site: Site, status: dict[str, Any], now: int) -> list[Finding]:
    """The outage and the set point that are in force, or else come next."""
    findings, spans = [], limits_after(status, now)
    for kind, label in _LIMITS.items():
        if span := next((span for span in spans if span.kind == kind), None):
            power = f"{span.power:,.12g}"
            limit = (
                f"{power} of {site.capacity:,.12g} {site.unit} in service"
                if kind == "outage"
                else f"at most {power} {site.unit}"
            )
            in_force = span.start <= now
            period = "until" if in_force else f"from {iso(span.start)} to"
            findings.append(
                Finding(
                    name=kind,
                    urgency=0,
                    title=f"{label} {'in force' if in_force else 'coming'}",
                    what=f"{label}: {limit} {period} {iso(span.end)}",
                    remedy="Delivered power allows for it. If it is wrong, cancel or revise the entry",
                )
            )
    return findings


def _in_words(names: list[str], count: int) -> str:
    """Such as "A, B, C and 4 more"."""
    if not names:
        return f"{count:,} members" if count > 1 else "1 member"
    *first, last = names + ([f"{count - len(names):,} more"] if count > len(names) else [])
    return f"{', '.join(first)} and {last}" if first else last


class Overview:
    """The fleet's status, from the gateway's view. `now` is the machine's time.

    Each status row is read once, so an overview is for one request or one snapshot.
    """

    def __init__(self, config: Config, rows: StateStore, clock: Clock, now: float) -> None:
        self._config, self._rows, self._wall, self._now = config, rows, clock == "wall", int(now)
        self._stored: defaultdict[str, dict[str, bytes | None]] = defaultdict(dict)  # by row
        self._diagnoses: dict[str, Diagnosis] = {}
        self.fleet_findings = self.alert_findings("")
        self.connector_findings = [
            finding
            for finding in self.fleet_findings
            if finding.name in ("connector-failed", "feed-degraded")
        ]

    def read(self, names: Collection[str], row: str = "status") -> None:
        """Read many sites' rows at once, which is much quicker than one by one."""
        stored = self._stored[row]
        if unread := [name for name in names if name not in stored]:
            stored.update(dict.fromkeys(unread) | self._rows.get_many(unread, row))

    def _row(self, name: str, row: str, default: Any) -> Any:
        self.read([name], row)
        stored = self._stored[row][name]
        return default if stored is None else orjson.loads(unwrap(name, stored))

    def _status_row(self, name: str) -> dict[str, Any]:
        return dict(self._row(name, "status", {}))

    def now(self, status: dict[str, Any]) -> int:
        return self._now if self._wall else int(status.get("clock", 0))

    def alerts(self, name: str) -> list[Alert]:
        try:
            return _raised_alerts(self._status_row(name))
        except DAMAGED_ROW_ERRORS:
            return []

    def alert_findings(self, name: str) -> list[Finding]:
        try:
            return _alert_findings(self._status_row(name))
        except DAMAGED_ROW_ERRORS:
            return []

    @cached_property
    def _meters(self) -> dict[str | None, dict[str, list[str]]]:
        """By site, or None for any site: each connector, and the meters that it brings in."""
        meters: dict[str | None, dict[str, list[str]]] = {}
        for name, meter in self._config.meter.items():
            for connector, used in (("meter files", meter.watch), ("mqtt", meter.mqtt)):
                if used:
                    meters.setdefault(meter.site, {}).setdefault(connector, []).append(name)
        return meters

    def meters_of(self, site: Site) -> list[str]:
        """The `[meter.NAME]` tables that bring in a site's readings by themselves."""
        own = self._meters.get(site.id) or self._meters.get(None, {})
        return list(dict.fromkeys(name for names in own.values() for name in names))

    def is_fed_by(self, site: Site, connector: str) -> bool:
        config = self._config
        if connector in _DESK_CONNECTORS:
            market = config.markets.get(site.id)
            is_prices = connector == "price files"
            return bool(market and (market.watch_prices if is_prices else market.watch_trades))
        if site.id not in config.sites:
            return False
        if connector in ("meter files", "mqtt"):
            return any(connector in self._meters.get(key, ()) for key in (None, site.id))
        sources = [config.nwp[name] for name in config.sources_of(site)]
        if connector == "weather files":
            return any(source.watch for source in sources)
        return connector not in PROVIDERS or any(s.provider == connector for s in sources)

    def _findings(self, site: Site, status: dict[str, Any]) -> list[Finding]:
        config, now = self._config, self.now(status)
        findings = _alert_findings(status) + _limit_findings(site, status, now)
        findings += [
            finding
            for finding in self.connector_findings
            if finding.alert and self.is_fed_by(site, finding.alert.subject)
        ]

        def add(name: str, urgency: int, title: str, what: str, remedy: str) -> None:
            findings.append(
                Finding(name=name, urgency=urgency, title=title, what=what or title, remedy=remedy)
            )

        max_age = max(config.forecast.every, site.step) + 10 * MINUTE + HOUR * (not self._wall)
        if "issue_time" not in status:
            remedy = "One is issued with the next weather run, or on the schedule"
            remedy = remedy if now else "Send weather or readings"
            add("no-forecast", 1, "No forecast yet", "", remedy)
        elif now - status["issue_time"] > max_age:
            stopped = now - status.get("clock", 0) > max_age
            remedy = f"Its inbox stands at {iso(status.get('clock', 0))}. " + (
                "Sunvane, or its ingestion, is not running"
                if stopped
                else f"No forecasting service runs {config.official_of(site)}, or it is behind"
            )
            add("overdue", 2, "The forecast is overdue", "", remedy)
        if "issue_time" in status and status["next_day_energy"] is None:
            what = "With so little data, the forecast is only a guess, and no bid is made from it"
            remedy = "Send a weather run, or put one in a watched folder"
            add("no-data", 1, "The forecast is only a guess", what, remedy)
        if now - status.get("last_reading", 0) > _SILENT_AFTER:
            remedy = "Check the meter's link, and send what is missing"
            add("no-readings", 1, *self._silence(site, status.get("last_reading")), remedy)
        if status.get("fallback_share", 0) > 0.5:
            what = f"{status['fallback_share']:.0%} of the forecast is a fallback"
            what += f", mostly `{status['main_fallback']}`" if status.get("main_fallback") else ""
            remedy = "The forecast's `fallback` says why; see docs/models.md"
            add("fallback", 1, "The forecast is mostly a fallback", what, remedy)
        return findings

    def _silence(self, site: Site, last_reading: int | None) -> tuple[str, str]:
        """The title and the text for a site without recent readings."""
        if last_reading is None:
            return "No reading yet", ""
        since = f"since {iso(last_reading)}"
        if site.id not in self._config.sites:
            return "Readings are incomplete", f"Too few members' meters have reported {since}"
        meters = self.meters_of(site)
        named = f" ({_in_words(meters[:_NAMED_MEMBERS], len(meters))})" if meters else ""
        return "The meter is silent", f"The meter{named} is silent {since}"

    def _own_diagnosis(self, site: Site) -> Diagnosis:
        if site.id not in self._diagnoses:
            try:
                findings = self._findings(site, status := self._status_row(site.id))
            except DAMAGED_ROW_ERRORS:
                remedy = "Stop the gateway, and run `sunvane topics reset-view`"
                what = "Its stored view is damaged"
                damage = Finding(
                    name="damaged-state", urgency=2, title=what, what=what, remedy=remedy
                )
                status, findings = {}, [damage]
            findings.sort(key=lambda finding: -finding.urgency)
            self._diagnoses[site.id] = Diagnosis(status, findings)
        return self._diagnoses[site.id]

    def _member_findings(self, portfolio: Portfolio, now: int, sees: Sees) -> list[Finding]:
        """One for each thing that is wrong with members. It names the largest that the caller sees."""
        self.read(portfolio.members)
        causes: defaultdict[str, list[tuple[Member, Finding]]] = defaultdict(list)
        for member in sorted(portfolio.members.values(), key=lambda member: -member.capacity):
            if not now or member.belongs_within(now, now + HORIZON):
                for finding in self._own_diagnosis(member.site).findings:
                    if finding.name in _PASSED_UP and not concerns_the_desk(finding):
                        causes[finding.title].append((member, finding))
        at_fault = {
            member.site.id: member.capacity
            for affected in causes.values()
            for member, finding in affected
            if finding.urgency
        }
        notable = sum(at_fault.values()) >= _NOTABLE_SHARE * portfolio.site.capacity
        findings = []
        for title, affected in causes.items():
            first = affected[0][1]
            seen = [member.site for member, _ in affected if sees(member.site.id)]
            who = _in_words([s.name or s.id for s in seen[:_NAMED_MEMBERS]], len(affected))
            share = sum(member.capacity for member, _ in affected) / portfolio.site.capacity
            what = first.what if seen and len(affected) == 1 else title
            findings.append(
                Finding(
                    name=first.name if first.name in _LIMITS else "member",
                    urgency=int(first.urgency > 0 and notable),
                    title=f"{who}: {title}",
                    what=f"{who}: {what} ({min(share, 1):.1%} of the portfolio)",
                    remedy="See the status of those members",
                    members=[site.id for site in seen[:_LISTED_MEMBERS]],
                )
            )
        return findings

    def diagnose(self, site: Site, sees: Sees = _sees_all) -> Diagnosis:
        own = self._own_diagnosis(site)
        if (portfolio := self._config.portfolios.get(site.id)) is None:
            return own
        findings = own.findings + self._member_findings(portfolio, self.now(own.status), sees)
        return Diagnosis(own.status, sorted(findings, key=lambda finding: -finding.urgency))

    def summary(self, site: Site, sees: Sees = _sees_all) -> SiteSummary:
        return self.summary_of(site, self.diagnose(site, sees))

    def summary_of(self, site: Site, diagnosis: Diagnosis) -> SiteSummary:
        config, (status, findings) = self._config, diagnosis
        portfolio = config.portfolios.get(site.id)
        return SiteSummary(
            id=site.id,
            name=site.name or site.id,
            kind="portfolio" if portfolio else site.kind,
            capacity=site.capacity,
            unit=site.unit,
            timezone=config.zone_of(site.id),
            models=[
                *config.models_of(site),
                *([COMBINED] if site.id in config.pooled else ()),
                *(config.verification.vendors if site.id in config.pooled or not portfolio else ()),
            ],
            members=list(portfolio.members) if portfolio else [],
            simulated=config.simulated,
            as_of=self.now(status) or None,
            has_market=site.id in config.markets,
            alerts=_raised_alerts(status),
            attention=[finding.what for finding in findings],
            urgency=diagnosis.urgency,
            state=diagnosis.state,
            attribution=attributions(config, site),
            **status,
        )

    def refusals(self, name: str) -> list[RecentRefusal]:
        """The last few, the newest first."""
        try:
            stored = self._row(name, "refusals", [])
            return [RecentRefusal(**fields) for fields in reversed(stored)]
        except DAMAGED_ROW_ERRORS:
            return []

    def status(self, name: str, sees: Sees = _sees_all) -> SiteStatus:
        """The status of a site or a portfolio. The empty name stands for the fleet as a whole."""
        status, findings = (
            self.diagnose(self._config.subjects[name], sees) if name else ({}, self.fleet_findings)
        )
        return SiteStatus(
            site=name,
            issue_time=status.get("issue_time"),
            findings=findings,
            refused=self.refusals(name),
        )
