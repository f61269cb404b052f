"""MET Norway's Locationforecast 2.0, within its terms of service (api.met.no/doc/TermsOfService).

It has only its current forecast for each place, and each region is updated on its own schedule.
"""

from dataclasses import replace
from functools import partial

from pydantic import BaseModel, ValidationError

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR, MINUTE, iso
from sunvane.ingest.files import naming
from sunvane.readers.fields import Field, Place
from sunvane.readers.weather_files import read_weather
from sunvane.storage.folder import Folder, safe_name
from sunvane_services.providers.base import CC_BY, FAILURES_FOR_OUTAGE, Parts, Provider, as_damaged
from sunvane_services.providers.http import (
    USER_AGENT,
    HttpClient,
    Reply,
    RequestFailedError,
    ServiceError,
)

_DEFAULT_EXPIRY = 30 * MINUTE  # for a reply without `Expires`, and after a failure
_THROTTLED_FOR = 10 * MINUTE
_DEPRECATED = "MET Norway is retiring this version of its API (203); upgrade Sunvane"


class _CachedReply(BaseModel):
    expires: float = 0
    last_modified: str | None = None  # sent back exactly as it came
    received_at: int = 0
    issue: int | None = None
    body: str = ""
    deprecated: bool = False
    failure: str | None = None
    server_failed: bool = False


class MetNorway(Provider):
    attribution = f"Based on data from MET Norway, www.met.no ({CC_BY}), resampled"
    default_url = "https://api.met.no"
    settings = ("contact",)
    quota = {1: 10}  # half of what the terms allow
    has_past_runs = False
    delay = 0

    def __init__(self, config: Config, name: str, client: HttpClient) -> None:
        super().__init__(config, name, client)
        if not self.source.contact:
            raise InputError(
                "MET Norway's terms require a way to reach you; set contact to an email or web address"
            )
        self._replies: dict[str, _CachedReply] = {}

    def refresh(self, cache: Folder) -> None:
        paths = {
            site.id: f"{safe_name(self.name)}.replies/{safe_name(site.id)}_{'_'.join(_coordinates(site))}.part"
            for site in self.sites
        }
        for name in paths.keys() - self._replies.keys():
            try:
                self._replies[name] = _CachedReply.model_validate_json(
                    cache.read(paths[name]) or ""
                )
            except ValidationError:
                self._replies[name] = _CachedReply()
        failures = 0
        # The stalest first, so that being throttled does not always cost the same sites.
        for site in sorted(self.sites, key=lambda site: self._replies[site.id].expires):
            if self._replies[site.id].expires <= self.client.timer.now():
                self._replies[site.id] = self._renewed(site, self._replies[site.id])
                cache.write(paths[site.id], self._replies[site.id].model_dump_json().encode())
                failures = failures + 1 if self._replies[site.id].server_failed else 0
                if failures == FAILURES_FOR_OUTAGE:  # the next poll starts with the other sites
                    break
        warnings = (
            reply.failure or _DEPRECATED * reply.deprecated for reply in self._replies.values()
        )
        self.warning = next(filter(None, warnings), None)
        if failures == FAILURES_FOR_OUTAGE or all(r.server_failed for r in self._replies.values()):
            raise ServiceError(self.warning)

    def _renewed(self, site: Site, cached: _CachedReply) -> _CachedReply:
        url, now = f"{self.url}/weatherapi/locationforecast/2.0/complete", self.client.timer.now()
        headers = {"User-Agent": f"{USER_AGENT} {self.source.contact}"}
        headers |= {"If-Modified-Since": cached.last_modified} if cached.last_modified else {}
        query = dict(zip(("lat", "lon"), _coordinates(site), strict=True))
        cached = cached.model_copy(
            update={"expires": now + _DEFAULT_EXPIRY, "server_failed": False}
        )
        try:
            reply = self.client.get(url, query, headers, check=self._check)
            if expires := reply.time("expires"):
                # Counted from the server's time, in case ours differs.
                cached.expires = now + min(expires - (reply.time("date") or now), DAY)
            cached.failure = None
            if reply.status == 304:
                return cached
            issue = self._fields(site, reply.body)[0].issue
            if issue > now + DAY:  # no true run would ever count as newer
                raise InputError(f"MET Norway's reply is dated {iso(issue)}, in the future")
        except InputError as error:  # the other sites go on
            cached.server_failed = isinstance(error, RequestFailedError)
            return cached.model_copy(update={"failure": f"{site.id}: {error}"})
        cached.deprecated = reply.status == 203
        cached.last_modified = reply.headers.get("last-modified")
        # The same run comes again each hour without its past steps. The first copy is the fullest.
        if issue > (cached.issue or 0):
            cached.issue, cached.body = issue, reply.body.decode()
            cached.received_at = int(self.client.timer.now())
        return cached

    def _check(self, reply: Reply) -> None:
        if reply.status == 429:
            wait = max(self.client.retry_after(reply, 0), _THROTTLED_FOR)
            raise self.client.hold(wait, "MET Norway is throttling this address (429)")
        if reply.status == 403:
            reason = "MET Norway denies access (403); check that contact identifies you"
            raise self.client.hold(HOUR, reason)

    def _fields(self, site: Site, body: bytes) -> list[Field]:
        request = replace(self.request, places=(Place(site.id, site.latitude, site.longitude),))
        with naming("MET Norway's reply"), as_damaged("it"):
            body.decode()  # the cache holds it as text
            if not (fields := read_weather(body, request).fields):
                raise InputError("it holds no forecast")
        return fields

    def latest_issue(self) -> int:
        return max((reply.issue or 0 for reply in self._replies.values()), default=0)

    def issue_times(self, start: int, end: int, default_every: int = 1) -> list[int]:
        issues = {reply.issue for reply in self._replies.values() if reply.issue}
        return sorted(issue for issue in issues if start <= issue < end)

    def parts(self, issue: int) -> Parts:
        return {
            str(number): partial(self._part, site)
            for number, site in enumerate(self.sites)
            if self._replies[site.id].issue == issue
        }

    def _part(self, site: Site) -> list[Field]:
        reply = self._replies[site.id]
        fields = self._fields(site, reply.body.encode())
        return [replace(field, available_at=reply.received_at) for field in fields]


def _coordinates(site: Site) -> tuple[str, str]:
    """With four decimals; more are refused, since they defeat the service's cache."""
    return f"{site.latitude:.4f}", f"{((site.longitude or 0) + 180) % 360 - 180:.4f}"
