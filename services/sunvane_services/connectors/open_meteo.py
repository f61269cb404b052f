"""Runs from Open-Meteo's Single Runs API, which gives live and archived runs with their issue times."""

import os
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import httpx
import orjson

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, MINUTE, iso
from sunvane.ingest.files import naming, request_for, take_fields
from sunvane.ingest.validation import Validator
from sunvane.readers.fields import Field
from sunvane.readers.stations import fields_of, open_meteo_stations
from sunvane_services.connectors.outlet import Outlet

# At most ten each, since more count as several calls. A model leaves empty those that it lacks.
VARIABLES = {
    "wind": [
        *(f"wind_{part}_{height}m" for height in (10, 80, 100) for part in ("speed", "direction")),
        *("temperature_2m", "surface_pressure"),
    ],
    "solar": [
        *("shortwave_radiation", "direct_radiation", "diffuse_radiation", "cloud_cover"),
        *("temperature_2m", "relative_humidity_2m", "precipitation", "surface_pressure"),
        *("wind_speed_10m", "wind_direction_10m"),
    ],
}
FREE_CALLS = {MINUTE: 600, HOUR: 5000, DAY: 10_000}  # each place in a request is a call
_PLACES_IN_REQUEST = 50
_ATTEMPTS = 5
_MAX_ANSWER = 64 << 20
_SETTLING = 10 * MINUTE  # Open-Meteo's servers do not all have a new run at once


class RunMissingError(InputError):
    """Open-Meteo refused the request, as it does for a run that it does not have."""


class Client:
    def __init__(
        self,
        config: Config,
        pause: Callable[[float], object] = time.sleep,
        now: Callable[[], float] = time.time,
    ) -> None:
        self._config, self._pause, self._now = config, pause, now
        self._key = os.environ.get("SUNVANE_OPEN_METEO_KEY")
        self._http = httpx.Client(timeout=httpx.Timeout(60, connect=10))
        self._calls = deque[tuple[float, int]]()

    def _url(self, source: str, host: str, path: str) -> str:
        own = self._config.nwp[source].open_meteo_url
        return (own or f"https://{'customer-' * bool(self._key)}{host}.open-meteo.com").rstrip(
            "/"
        ) + path

    def _wait_for_quota(self, calls: int) -> None:
        while self._calls and self._calls[0][0] <= self._now() - DAY:
            self._calls.popleft()
        for span, allowed in () if self._key else FREE_CALLS.items():
            used = calls
            for at, count in reversed(self._calls):
                if at > self._now() - span and (used := used + count) > allowed:
                    self._pause(at + span - self._now())
                    break
        self._calls.append((self._now(), calls))

    def _get(self, url: str, query: dict[str, str], calls: int) -> Any:
        query = {**query, "apikey": self._key} if self._key else query
        for attempt in range(_ATTEMPTS):
            self._wait_for_quota(calls)
            delay = 2.0**attempt
            try:
                with self._http.stream("GET", url, params=query) as response:
                    body = bytearray()
                    for part in response.iter_bytes():
                        if len(body := body + part) > _MAX_ANSWER:
                            raise InputError(f"{url}: its answer is beyond the limit of 64 MiB")
                trouble = f"{response.status_code} {body[:200].decode(errors='replace')}"
                if response.is_success:
                    return orjson.loads(body)
                if response.status_code == 429:
                    wait = response.headers.get("retry-after", "")
                    delay = min(int(wait), HOUR) if wait.isdecimal() else MINUTE
                elif response.status_code < 500:
                    kind = RunMissingError if response.status_code == 400 else InputError
                    raise kind(f"{url} answered {trouble}")
            except (httpx.HTTPError, orjson.JSONDecodeError) as error:
                trouble = type(error).__name__  # its text may hold the URL, and so the key
            if attempt + 1 < _ATTEMPTS:
                self._pause(delay)
        raise ConnectionError(f"{url} failed {_ATTEMPTS} times, last with {trouble}")

    def newest(self, source: str) -> int | None:
        """The issue time of the model's newest run, once that is safe to ask for."""
        path = f"/data/{self._config.nwp[source].open_meteo}/static/meta.json"
        meta = self._get(self._url(source, "api", path), {}, 0)
        ready = self._now() >= meta["last_run_availability_time"] + _SETTLING
        return int(meta["last_run_initialisation_time"]) if ready else None

    def fetch(self, source: str, issue: int, validator: Validator) -> None:
        """One run for all the source's sites."""
        request, fields = request_for(self._config, source), list[Field]()
        url = self._url(source, "single-runs-api", "/v1/forecast")
        for kind, usual in VARIABLES.items():
            places = [p for p in request.places if self._config.sites[p.name].kind == kind]
            variables = list(dict.fromkeys([*usual, *request.how.variables]))
            for first in range(0, len(places), _PLACES_IN_REQUEST):
                part = places[first : first + _PLACES_IN_REQUEST]
                query = {
                    "latitude": ",".join(str(place.latitude) for place in part),
                    "longitude": ",".join(
                        f"{((p.longitude or 0) + 180) % 360 - 180:.5f}" for p in part
                    ),
                    "models": str(self._config.nwp[source].open_meteo),
                    "run": iso(issue)[:16],
                    "hourly": ",".join(variables),
                    "forecast_days": "5",
                    "timeformat": "unixtime",
                    "wind_speed_unit": "ms",
                    "cell_selection": "nearest",  # the default moves offshore farms onto land
                }
                answer = self._get(url, query, len(part) * -(-len(variables) // 10))
                with naming(url):
                    stations = open_meteo_stations(answer, request)
                    if len(stations) != len(part):
                        raise InputError(f"{len(stations)} places came back for {len(part)}")
                    for place, station in zip(part, stations, strict=True):
                        fields += fields_of(station, place.name, issue)
        take_fields(validator, fields, source, [f"Open-Meteo's {iso(issue)} run"])


class Poller:
    def __init__(self, outlet: Outlet) -> None:
        self._outlet, self._fetched = outlet, dict[str, int]()
        self._client = Client(outlet.config, self._pause)

    def _pause(self, seconds: float) -> None:
        if self._outlet.stopping.wait(seconds):
            raise InterruptedError

    def run(self) -> None:
        self._outlet.repeat("open-meteo", 5 * MINUTE, self.poll)

    def poll(self) -> None:
        failure = None
        for name, source in self._outlet.config.nwp.items():
            try:
                issue = source.open_meteo and self._client.newest(name)
                if issue and issue > self._fetched.get(name, 0) and not issue % (source.every or 1):
                    validator = self._outlet.validator()
                    self._client.fetch(name, issue, validator)
                    self._outlet.send(validator)
                    self._fetched[name] = issue
            except (ConnectionError, InputError) as error:
                failure = error  # the other sources go on
        if failure:
            raise failure
