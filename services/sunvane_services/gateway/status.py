"""What is wrong with a site or the fleet, and what to do about it."""

from typing import Any

from sunvane.config import COMBINED, Config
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
    "degraded-weather": "Fix the feed, and send its broken runs again with a higher revision",
    "training-failed": "The last model stays in use, and the fit is tried again tomorrow",
    "model-failed": "Put the model's file back from a backup, or wait for the next refit",
    "late-member": "See the status of the members that it names",
    "stale-day-ahead": "Fix the feed before the gate, or send an override",
    "no-bid": "Connect the site's weather, or send an override for every step",
    "unannounced-outage": "Ask the plant, and send availability with the expected end",
    "input-refused": "Fix the sender or the configuration, and send it again",
    "connector-failed": "Check its address, rights and settings. It is tried again by itself",
    "feed-degraded": "It is requested again by itself. Until then, older runs and other sources are used",
    "bad-config": "Fix the file. It is read again when it is saved",
    "service-failed": "This is a fault in Sunvane or its state. After a fix, run `sunvane retry`",
    "clock-ahead": "Correct the wrong clock, then run `sunvane sites reset-clock`",
    "log-lost": "Restore a backup if there is one, and send again what came since",
}
_DAMAGED_ROW_ERRORS = ValueError, LookupError, TypeError, AttributeError


def _raised_alerts(status: dict[str, Any]) -> list[Alert]:
    return [Alert(**fields) for fields in status.get("raised", {}).values()]


def _finding(alert: Alert) -> Finding:
    remedy = _REMEDIES.get(alert.name, f"See `{alert.name}` in docs/runbook.md")
    return Finding(
        name=alert.name, urgency=1 + (alert.name in _URGENT), what=alert.detail, remedy=remedy
    )


def _is_fed_by(config: Config, site: Site, connector: str) -> bool:
    meters = [meter for meter in config.meter.values() if meter.site in (None, site.id)]
    sources = [config.nwp[name] for name in config.sources_of(site)]
    return site.id in config.sites and {
        "meter files": any(meter.watch for meter in meters),
        "mqtt": any(meter.mqtt for meter in meters),
        "weather files": any(source.watch for source in sources),
        **{name: any(source.provider == name for source in sources) for name in PROVIDERS},
    }.get(connector, True)


class Overview:
    """The fleet's status, from the gateway's view. `now` is the machine's time."""

    def __init__(self, config: Config, rows: StateStore, clock: Clock, now: float) -> None:
        self._config, self._rows, self._wall, self._now = config, rows, clock == "wall", int(now)
        self.fleet_alerts = self.alerts("")

    def alerts(self, name: str) -> list[Alert]:
        try:
            return _raised_alerts(State(name, self._rows).get_json("status", {}))
        except _DAMAGED_ROW_ERRORS:
            return []

    def _findings(self, site: Site, status: dict[str, Any]) -> list[Finding]:
        config, now = self._config, self._now if self._wall else status.get("clock", 0)
        findings = [_finding(alert) for alert in _raised_alerts(status) if alert.name != "ramp"]
        findings += [
            _finding(alert)
            for alert in self.fleet_alerts
            if alert.name in ("connector-failed", "feed-degraded")
            and _is_fed_by(config, site, alert.subject)
        ]

        def add(name: str, urgency: int, what: str, remedy: str) -> None:
            findings.append(Finding(name=name, urgency=urgency, what=what, remedy=remedy))

        max_age = max(config.forecast.every, site.step) + 10 * MINUTE + HOUR * (not self._wall)
        if "issue_time" not in status:
            remedy = "One is issued with the next weather run, or on the schedule"
            add("no-forecast", 1, "No forecast yet", remedy if now else "Send weather or readings")
        elif now - status["issue_time"] > max_age:
            stopped = now - status.get("clock", 0) > max_age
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
        return sorted(findings, key=lambda finding: -finding.urgency)

    def _diagnose(self, site: Site) -> tuple[dict[str, Any], list[Finding]]:
        try:
            status = State(site.id, self._rows).get_json("status", {})
            return status, self._findings(site, status)
        except _DAMAGED_ROW_ERRORS:
            remedy = "Stop the gateway, and run `sunvane topics reset-view`"
            what = "Its stored view is damaged"
            return {}, [Finding(name="damaged-state", urgency=2, what=what, remedy=remedy)]

    def summary(self, site: Site) -> SiteSummary:
        config, (status, findings) = self._config, self._diagnose(site)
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
            as_of=(self._now if self._wall else status.get("clock")) or None,
            has_market=site.id in config.markets,
            alerts=_raised_alerts(status),
            attention=[finding.what for finding in findings],
            urgency=max((finding.urgency for finding in findings), default=0),
            attribution=attributions(config, site),
            **status,
        )

    def status(self, name: str) -> SiteStatus:
        """The status of a site or a portfolio. The empty name stands for the fleet as a whole."""
        status, findings = self._diagnose(self._config.subjects[name]) if name else ({}, [])
        try:
            stored = State(name, self._rows).get_json("refusals", [])
            refused = [RecentRefusal(**fields) for fields in stored]
        except _DAMAGED_ROW_ERRORS:
            refused = []
        return SiteStatus(
            site=name,
            issue_time=status.get("issue_time"),
            findings=findings if name else list(map(_finding, self.fleet_alerts)),
            refused=refused[::-1],
        )
