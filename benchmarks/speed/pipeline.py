"""GRIB and scoring, on simulated data."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import eccodes
import numpy as np

from speed.timing import Row, in_turns
from sunvane.config import Config
from sunvane.config.tables import LIVE_QUANTILES
from sunvane.core.times import DAY, HOUR
from sunvane.ingest.files import InputFile, take
from sunvane.ingest.validation import Validator
from sunvane.messages import Readings, Tick, topics
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import END
from sunvane.streams.runner import Runner
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.verification import Verifier
from support.fleet import SOLAR, T0, WIND, make_config, normal_forecast


def _global_run() -> bytes:
    """Six fields every three hours to 72 h, at 0.25° and packed as ECMWF's open data is."""
    rng, parts = np.random.default_rng(0), []
    pattern = 1 + 0.2 * np.sin(np.arange(721 * 1440) / 40) + 0.01 * rng.random(721 * 1440)
    fields = {"10u": 4, "10v": 3, "100u": 6, "100v": 5, "tcc": 0.5, "ssrd": 3 * HOUR * 200}
    for name, size in fields.items():
        handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
        keys = {
            "Ni": 1440,
            "Nj": 721,
            "latitudeOfFirstGridPointInDegrees": 90,
            "longitudeOfFirstGridPointInDegrees": 0,
            "latitudeOfLastGridPointInDegrees": -90,
            "longitudeOfLastGridPointInDegrees": 359.75,
            "iDirectionIncrementInDegrees": 0.25,
            "jDirectionIncrementInDegrees": 0.25,
            "dataDate": 20250501,
            "dataTime": 0,
            "shortName": name,
            "bitsPerValue": 16,
        }
        for key, value in keys.items():
            eccodes.codes_set(handle, key, value)
        eccodes.codes_set_values(handle, size * pattern)
        eccodes.codes_set(handle, "packingType", "grid_ccsds")
        for step in range(3, 73, 3):
            eccodes.codes_set(
                handle, "stepRange", f"{step - 3}-{step}" if name == "ssrd" else str(step)
            )
            parts.append(eccodes.codes_get_message(handle))
        eccodes.codes_release(handle)
    return b"".join(parts)


def grib() -> Iterator[Row]:
    blob, rng = InputFile("run.grib2", _global_run()), np.random.default_rng(0)
    sites = [
        {
            **(WIND, SOLAR)[n % 2],
            "id": f"site-{n}",
            "latitude": rng.uniform(47, 55),
            "longitude": rng.uniform(6, 15),
        }
        for n in range(1000)
    ]

    def read(config: Config) -> None:
        take(validator := Validator(config), "nwp", [blob], "gfs")
        assert validator.accepted == len(config.site)

    fleet, one = make_config(*sites), make_config(sites[0])
    ratio = np.divide(*in_turns(lambda: read(fleet), lambda: read(one), rounds=3))
    yield Row(
        "A global GRIB run for 1,000 sites",
        "The same for one",
        f"{ratio:.2f}× the time",
        "2×",
        ratio <= 2,
    )


class _Scored:
    """One site's verification, with an official forecast every hour."""

    def __init__(self, path: Path, days: int) -> None:
        self.log, self.now = SqliteLog(path), T0
        self._runner, self._rng = (
            Runner(self.log, Verifier(make_config())),
            np.random.default_rng(0),
        )
        forecast = normal_forecast("hill", 5, 1)
        kept = {f"q{p:02d}": forecast.quantiles[f"q{p:02d}"] for p in LIVE_QUANTILES}
        self._forecast = forecast.model_copy(update={"quantiles": kept})
        for _ in range(days):
            self.run(DAY // HOUR)

    def run(self, hours: int = 1) -> None:
        messages = []
        for _ in range(hours):
            now = self.now = self.now + HOUR
            about = {"site": "hill", "available_at": now}
            reading = Readings(
                **about,
                of="hill",
                interval_end=[now],
                power=[self._rng.normal(5)],
                revision=[0],
                flags=[0],
            )
            times = {
                "issue_time": now,
                "valid_time": [t + now - T0 for t in self._forecast.valid_time],
            }
            messages += [
                Outgoing(topics.INPUTS, "hill", reading.encode()),
                Outgoing(topics.INPUTS, "hill", Tick(**about, models=[], official="peen").encode()),
                Outgoing(topics.OFFICIAL, "hill", self._forecast.model_copy(update=times).encode()),
            ]
        self.log.publish(messages)
        while self._runner.step():
            pass

    def state(self) -> int:
        return sum(len(value) for _, value in self.log.table(Verifier.group).scan("hill", "", END))


def scoring() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        old, young = (_Scored(Path(folder, f"{days}.sqlite"), days) for days in (365, 45))
        slower, larger = (
            np.divide(*in_turns(old.run, young.run, rounds=96)),
            old.state() / young.state(),
        )
    result = f"{slower:.2f}× the time, {larger:.2f}× the state"
    yield Row(
        "Scoring a reading after a year",
        "The same after 45 days",
        result,
        "1.2×",
        max(slower, larger) <= 1.2,
    )
