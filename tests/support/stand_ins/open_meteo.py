"""Open-Meteo as its source has it: ForecastapiController, ApiKeyManager, JsonWriter, RateLimiter."""

import json
import re
from collections import Counter

import numpy as np

from sunvane.core.times import DAY, HOUR, MINUTE, parse_time
from support.stand_ins.server import StandIn, wind

# The folder of each model's `meta.json`, and the time between its runs.
FOLDERS = {
    "ecmwf_ifs": 6 * HOUR,
    "dwd_icon": 6 * HOUR,
    "dwd_icon_eu": 3 * HOUR,
    "ncep_gfs025": 6 * HOUR,
    "ncep_hrrr_conus": HOUR,
    "knmi_harmonie_arome_europe": HOUR,
}
MODELS = {
    **{name: name for name in FOLDERS},
    **dict.fromkeys(("best_match", "dwd_icon_global", "icon_seamless"), "dwd_icon"),
    **dict.fromkeys(("ncep_gfs_global", "gfs_seamless"), "ncep_gfs025"),
    "icon_eu": "dwd_icon_eu",
    "knmi_seamless": "ecmwf_ifs",
    "future_seamless": "dwd_icon",
}
_EUROPE_ONLY = ("dwd_icon_eu", "knmi_harmonie_arome_europe")
_SCALED_80M = ("ecmwf_ifs", "knmi_harmonie_arome_europe")
_QUOTAS = {
    MINUTE: (600, "Minutely API request limit exceeded. Please try again in one minute."),
    HOUR: (5000, "Hourly API request limit exceeded. Please try again in the next hour."),
    DAY: (10_000, "Daily API request limit exceeded. Please try again tomorrow."),
}


def error(status, reason):
    return status, json.dumps({"error": True, "reason": reason}).encode(), {}


class OpenMeteo(StandIn):
    delay = 5 * HOUR  # until `meta.json` announces a run
    keys = {"professional": True, "standard": False}  # whether the plan has Single Runs

    def __init__(self, clock):
        super().__init__(clock)
        self.lag = 0  # from then until Single Runs has it
        self.missing = set()
        self.archive_start = parse_time("2026-04-02T00:00Z")
        self.refuses_outside = False  # some models fail the request, where others give `nan`
        self.calls = Counter()  # by quota period and its number, for all at this address

    def spend(self, calls):
        for period in _QUOTAS:
            self.calls[period, self.clock.now // period] += calls

    def answer(self, asked):
        if match := re.fullmatch(r"/data/(\w+)/static/meta\.json", asked.path):
            return self._meta(match[1])
        if asked.path != "/v1/forecast":
            return error(404, "Not Found")
        if key := asked.query.get("apikey"):
            if key not in self.keys:
                return error(400, "The supplied API key is invalid.")
            if not self.keys[key]:
                return error(
                    403, "This API endpoint requires the API Professional or Enterprise plan"
                )
            return self._forecast(asked.query)[0]
        for period, (allowed, reason) in _QUOTAS.items():
            if self.calls[period, self.clock.now // period] >= allowed:
                return error(429, reason)
        reply, weight = self._forecast(asked.query)
        self.spend(weight)
        return reply

    def _meta(self, folder):
        if folder not in FOLDERS:
            return error(404, "Not Found")
        run = int(self.clock.now - self.delay) // FOLDERS[folder] * FOLDERS[folder]
        meta = {
            "last_run_initialisation_time": run,
            "last_run_availability_time": run + self.delay,
            "update_interval_seconds": FOLDERS[folder],
        }
        return 200, json.dumps(meta).encode(), {}

    def _forecast(self, query):
        if not (domain := MODELS.get(query["models"])):
            reason = f"Cannot initialize MultiDomains from invalid String value {query['models']}"
            return error(400, reason), 1
        run, variables = parse_time(query["run"], "UTC"), query["hourly"].split(",")
        places = list(
            zip(*(map(float, query[n].split(",")) for n in ("latitude", "longitude")), strict=True)
        )
        inside = [
            domain not in _EUROPE_ONLY or (lat > 30 and -25 < lon < 45) for lat, lon in places
        ]
        weight = len(places) * max(1, len(variables) / 10)
        if self.refuses_outside and not all(inside):
            return error(400, "No data is available for this location"), 1
        held = (
            self.archive_start <= run <= self.clock.now - self.delay - self.lag
            and run % max(3 * HOUR, FOLDERS[domain]) == 0
            and run not in self.missing
        )
        if any(inside) and not held:
            if weight < 10:  # only small requests are checked before the reply starts
                reason = f"The requested model run is not available. Model: {domain}, run: {query['run']}Z"
                return error(400, reason), 1
            cause = f"modelRunUnavailable(model: App.DomainRegistry.{domain}, run: {run})"
            return (200, f"Unexpected error while streaming data: {cause}".encode(), {}), weight
        times = run + HOUR * np.arange(24 * int(query["forecast_days"]))
        hourly = {name: self._series(domain, name, times) for name in variables}
        rows = [
            self._place(place, known, times, hourly)
            for place, known in zip(places, inside, strict=True)
        ]
        return (200, (f"[{','.join(rows)}]" if len(rows) > 1 else rows[0]).encode(), {}), weight

    def _series(self, domain, name, times):
        shear = 0.96 if domain in _SCALED_80M else 0.93 + 0.05 * np.sin(times / 14_000)
        unit, values = {
            "wind_speed_100m": ("m/s", wind(times)),
            "wind_speed_80m": ("m/s", shear * wind(times)),
            "wind_speed_10m": ("m/s", 0.7 * wind(times)),
            "temperature_2m": ("°C", 12),
            "surface_pressure": ("hPa", 990),
            "shortwave_radiation": ("W/m²", 100),
            "cloud_cover": ("%", 50),
        }.get(name, ("°", 270) if "direction" in name else ("undefined", None))
        return unit, [None] * len(times) if values is None else (values + 0.0 * times).round(
            2
        ).tolist()

    def _place(self, place, inside, times, hourly):
        units = {name: unit if inside else "undefined" for name, (unit, _) in hourly.items()}
        series = {
            name: values if inside else [None] * len(times) for name, (_, values) in hourly.items()
        }
        rest = {
            "utc_offset_seconds": 0,
            "hourly_units": {"time": "unixtime", **units},
            "hourly": {"time": times.tolist(), **series},
        }
        latitude, longitude = place if inside else ("nan", "nan")
        return f'{{"latitude":{latitude},"longitude":{longitude},{json.dumps(rest)[1:]}'
