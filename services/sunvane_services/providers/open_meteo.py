"""Open-Meteo's Single Runs API, which has live and archived runs of many models, at points."""

import os
import re
from contextlib import suppress
from functools import partial
from math import ceil

import numpy as np
import orjson

from sunvane.config import Config
from sunvane.core.arrays import ints
from sunvane.core.errors import InputError
from sunvane.core.site import Site, SiteKind
from sunvane.core.times import DAY, HOUR, MINUTE, ceil_to, iso
from sunvane.ingest.files import naming
from sunvane.readers.fields import Field
from sunvane.readers.open_meteo import open_meteo_stations
from sunvane.readers.points import fields_of
from sunvane_services.providers.base import CC_BY, Parts, Provider, RunMissingError
from sunvane_services.providers.http import HttpClient, Reply, ServiceError, TransientError

# At most ten each, since more count as several calls. A model leaves empty those that it lacks.
_VARIABLES: dict[SiteKind, list[str]] = {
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
# The folder of `meta.json`, for models whose name is not that of one. A mix of models has a run
# only when its global model has. Any other model without a folder is asked for by the clock.
_FOLDERS = {
    r"best_match|(dwd_)?icon_(seamless|mix|global)": "dwd_icon",
    r"icon_(eu|d2)": r"dwd_\g<0>",
    r"ncep_seamless|(ncep_)?gfs_(seamless|mix|global)": "ncep_gfs025",
    r"gfs_hrrr": "ncep_hrrr_conus",
    r"(cmc_)?gem_(seamless|global|gdps)": "cmc_gem_gdps_15km",
    r"(cmc_)?gem_(regional|rdps)": "cmc_gem_rdps_10km",
    r"meteofrance_(seamless|mix)|(meteofrance_)?arpege_(seamless|world)": "meteofrance_arpege_world025",
    r"(meteofrance_)?arome_(seamless|france)": "meteofrance_arome_france0025",
    r"(dmi|knmi|metno|geosphere|chmi_aladin)_seamless": "ecmwf_ifs",
    r"metno_nordic": "metno_nordic_pp",
    r"jma_(seamless|mix)": "jma_gsm",
    r"kma_seamless": "kma_gdps",
    r"ukmo_seamless": "ukmo_global_deterministic_10km",
    r"meteoswiss_icon_seamless": "meteoswiss_icon_ch2",
}
_ARCHIVED_EVERY = 3 * HOUR  # of a model that runs more often, the other runs are not kept
_SITES_IN_REQUEST = 50
_STREAMED_FROM = 10  # places; such a request costs all its calls even if the run is missing
_STREAM_ERROR = b"Unexpected error while streaming data: "  # comes with status 200
_SETTLING = 10 * MINUTE  # Open-Meteo's servers do not all have a new run at once
_SPEED_ROUNDING = 0.1  # m/s; two speeds, each rounded to one decimal, may be off by so much


class _OutsideError(InputError):
    """A place lies outside the model's domain. The reply does not say which."""


def _without_scaled_80m(fields: list[Field]) -> list[Field]:
    """Many models have one height near the hub, which Open-Meteo scales to both 80 and 100 m.

    Shear from those two would never vary, so 80 m is dropped and shear comes from 10 m.
    """
    speeds = {field.name: field.values for field in fields if field.member == 0}
    if not {"speed_80m", "speed_100m"} <= speeds.keys():
        return fields
    known = np.isfinite(speeds["speed_80m"] + speeds["speed_100m"])
    low, high = speeds["speed_80m"][known], speeds["speed_100m"][known]
    if not high.any() or np.abs(low - high * low.sum() / high.sum()).max() > _SPEED_ROUNDING:
        return fields
    return [field for field in fields if not field.name.endswith("_80m")]


class OpenMeteo(Provider):
    attribution = f"Weather data by Open-Meteo.com, https://open-meteo.com/ ({CC_BY}), resampled"
    default_url = "https://{host}.open-meteo.com"
    settings = ("model",)
    quota = {MINUTE: 600, HOUR: 5000, DAY: 10_000}  # without a key; each place is a call
    cycle = _ARCHIVED_EVERY

    def __init__(self, config: Config, name: str, client: HttpClient) -> None:
        super().__init__(config, name, client)
        if not (model := self.source.model or self.source.open_meteo):
            raise InputError('set model to one of Open-Meteo\'s, such as "ecmwf_ifs"')
        self._model, self._key = model, os.environ.get("SUNVANE_OPEN_METEO_KEY")
        self.url = (self.source.url or self.source.open_meteo_url or self.url).rstrip("/")
        # It does not say when a past run was published: ECMWF's and mixes with them come last.
        self.delay = (9 if re.search("ecmwf|seamless|best_match", model) else 6) * HOUR

    def _get(self, host: str, path: str, query: dict[str, str], calls: int) -> bytes:
        url = self.url.replace("{host}", f"customer-{host}" if self._key else host) + path
        if self._key:
            query, calls = {**query, "apikey": self._key}, 0
        return self.client.get(url, query, calls=calls, check=self._check).body

    def _check(self, reply: Reply) -> None:
        """The status alone does not tell a missing run from a wrong key or a spent quota."""
        failed = reply.status >= 400
        reason = reply.body if failed else reply.body.partition(_STREAM_ERROR)[2]
        text, message = (
            reason[:500].decode(errors="replace"),
            f"Open-Meteo answered {reply.summary}",
        )
        if re.search("modelRunUnavailable|model run is not available", text):
            raise RunMissingError(
                f"Open-Meteo does not have this run of {self._model}; "
                "it adds runs hours late, and has none before April 2026 for most models"
            )
        if re.search("noDataAvailableForThisLocation|No data is available for this location", text):
            raise _OutsideError(message)
        if reply.status == 429 and (spent := re.search("Hourly|Daily", text)):
            period = (
                HOUR if spent[0] == "Hourly" else DAY
            )  # its counts restart within a minute of these
            wait = period - self.client.timer.now() % period + MINUTE
            raise self.client.hold(wait, f"{message}; the quota is shared by all at your address")
        if failed and re.search("API key|API Professional", text):
            remedy = "SUNVANE_OPEN_METEO_KEY must be a key of the Professional or Enterprise plan"
            raise self.client.hold(HOUR, f"{message}; {remedy}")
        if reply.status == 400 and "from invalid String value" in text:
            raise ServiceError(f"{message}; check model and variables")
        if reason and not failed:
            raise TransientError(f"the error {text}")

    def latest_issue(self) -> int:
        """That of the newest announced run. Single Runs may get it several cycles later."""
        matches = ((re.fullmatch(names, self._model), folder) for names, folder in _FOLDERS.items())
        folder = next((match.expand(folder) for match, folder in matches if match), self._model)
        with suppress(ValueError, KeyError, TypeError):  # no such folder, or no such content
            meta = orjson.loads(self._get("api", f"/data/{folder}/static/meta.json", {}, 0))
            settled = self.client.timer.now() >= meta["last_run_availability_time"] + _SETTLING
            interval = int(meta.get("update_interval_seconds") or Provider.cycle)
            self.cycle = ceil_to(min(max(interval, 1), DAY), _ARCHIVED_EVERY)
            if 0 < (issue := int(meta["last_run_initialisation_time"])) < self.client.timer.now():
                return issue - (not settled)
        self.cycle = Provider.cycle
        return super().latest_issue()

    def parts(self, issue: int) -> Parts:
        parts = Parts()
        for kind in _VARIABLES:
            sites = [site for site in self.sites if site.kind == kind]
            if len(sites) >= _STREAMED_FROM and not parts:  # so that a missing run costs one call
                parts["first"] = partial(self._batch, issue, [sites.pop(0)])
            for start in range(0, len(sites), _SITES_IN_REQUEST):
                batch = sites[start : start + _SITES_IN_REQUEST]
                parts[f"{kind}-{start}"] = partial(self._batch, issue, batch)
        return parts

    def _batch(self, issue: int, sites: list[Site]) -> list[Field]:
        """The run at sites of one kind. One outside the model's domain gets a field of NaN."""
        usual = _VARIABLES[sites[0].kind]
        if self._model.startswith("ecmwf"):  # known to have no level of its own at 80 m
            usual = [name for name in usual if not name.endswith("_80m")]
        variables = list(dict.fromkeys([*usual, *self.source.variables]))
        query = {
            "latitude": ",".join(str(site.latitude) for site in sites),
            "longitude": ",".join(
                f"{((site.longitude or 0) + 180) % 360 - 180:.5f}" for site in sites
            ),
            "models": self._model,
            "run": iso(issue)[:16],
            "hourly": ",".join(variables),
            "forecast_days": "5",
            "timeformat": "unixtime",
            "wind_speed_unit": "ms",
            "cell_selection": "nearest",  # the default moves offshore farms onto land
        }
        calls = ceil(len(sites) * max(1, len(variables) / 10))
        try:
            body = self._get("single-runs-api", "/v1/forecast", query, calls)
        except _OutsideError:
            if not (half := len(sites) // 2):
                return [_outside(sites[0], issue)]
            return self._batch(issue, sites[:half]) + self._batch(issue, sites[half:])
        with naming("Open-Meteo's reply"):
            return self._fields(body, issue, sites)

    def _fields(self, body: bytes, issue: int, sites: list[Site]) -> list[Field]:
        try:  # a place outside the domain has a bare `nan` for its position, which is not JSON
            document = orjson.loads(re.sub(rb'(?<=itude":)\s*-?nan', b"null", body))
        except orjson.JSONDecodeError:
            raise InputError("it is not JSON, or is cut short") from None
        places = document if isinstance(document, list) else [document]
        if len(places) != len(sites):
            raise InputError(f"{len(places)} places came back for {len(sites)}")
        inside, outside = list[Field](), list[Field]()
        for site, place in zip(sites, places, strict=True):
            if isinstance(place, dict) and place.get("latitude", 0) is None:
                outside.append(_outside(site, issue))
            else:
                [station] = open_meteo_stations(place, self.request)
                inside += _without_scaled_80m(list(fields_of(station, site.id, issue)))
        if inside and not any(np.isfinite(field.values).any() for field in inside):
            raise InputError("it has no values")
        return inside + outside


def _outside(site: Site, issue: int) -> Field:
    return Field(
        "temp_air", issue, (site.id,), ints([issue]), ints([issue]), np.full((1, 1), np.nan)
    )
