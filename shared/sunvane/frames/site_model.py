"""Fitting one site's model on frames, forecasting with it, and keeping it in a file."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from sunvane.backtesting.backtest import quantile_percents
from sunvane.backtesting.jobs import padded_table
from sunvane.backtesting.replay import Period, SiteReplay, SiteTask
from sunvane.config import Config
from sunvane.config.tables import LIVE_QUANTILES
from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.core.times import HORIZON, iso, parse_duration
from sunvane.engine.forecaster import checked
from sunvane.engine.issuing import Issued
from sunvane.engine.model_files import ModelFileError, pack, unpack, version_of
from sunvane.frames.inputs import (
    BadRows,
    FilePath,
    TimeLike,
    config_of,
    report_refusals,
    seconds_of,
    take_frames,
    warn,
    warn_of_wrong_scale,
)
from sunvane.ingest.history import IngestedHistory, ingest_history
from sunvane.ingest.validation import Validator
from sunvane.models import (
    IncompatibleFitError,
    Model,
    as_model,
    forecasting,
    model_from_spec,
    model_spec,
)
from sunvane.models.explanation import explain_change, explain_step
from sunvane.models.forecasting import FittedModel
from sunvane.models.history import RECENT_READINGS, History
from sunvane.models.recalibration import TrackRecord
from sunvane.storage.folder import Folder

_SPEC_FILE, _SPEC_FORMAT = "spec.json", 1
_MAX_UNPACKED_BYTES = 1 << 30


def _histories(
    config: Config, frames: dict[str, object], on_bad_rows: BadRows
) -> dict[str, IngestedHistory]:
    take_frames(validator := Validator(config), frames, on_bad_rows)
    before, histories = len(validator.refused), ingest_history(validator, config.sites)
    report_refusals(validator, before, on_bad_rows)
    warn_of_wrong_scale(config, {name: history.data for name, history in histories.items()})
    return histories


def _newest(history: IngestedHistory) -> tuple[int, int]:
    """When the newest reading and the newest run became available; 0 where there is none."""
    readings, runs = history.data.readings, history.data.runs
    return int(readings.available_at.max(initial=0)), runs[-1].available_at if runs else 0


def _site_table(site: Site) -> dict[str, object]:
    """As its `[[site]]` table would have it."""
    changes = [(iso(day), capacity) for day, capacity in site.capacity_before]
    return site.model_dump(mode="json", exclude_unset=True) | {"capacity_before": changes}


@dataclass(frozen=True)
class SiteModel:
    """A model that has been fitted to one site. `fit` and `load_model` return it.

    Attributes:
        site: The site.
        model: The method and its settings.
    """

    site: Site
    model: Model
    _neighbours: tuple[Site, ...] = field(repr=False)
    _sources: tuple[str, ...] = field(repr=False)
    _delay: str | int = field(repr=False)
    _fitted: FittedModel = field(repr=False)

    @property
    def trained_until(self) -> pd.Timestamp:
        """The fit used what was available at this time."""
        return pd.Timestamp(self._fitted.trained_until, unit="s", tz="UTC")

    @property
    def version(self) -> str:
        """A hash of the fit, as in a forecast's `model_version`."""
        return version_of(pack(self._fitted))

    def predict(
        self,
        weather: pd.DataFrame | None = None,
        readings: pd.DataFrame | None = None,
        *,
        availability: pd.DataFrame | None = None,
        issue_time: TimeLike | None = None,
        quantiles: int | Sequence[int] = LIVE_QUANTILES,
        horizon: str = "72h",
        on_bad_rows: BadRows = "error",
    ) -> pd.DataFrame:
        """Issue one forecast, from what was available at its issue time.

        Args:
            weather: Runs, as for `fit`. With those of the last five weeks, `blend` also corrects
                itself by its recent errors.
            readings: Readings, as for `fit`. The last five weeks are used.
            availability: Outages and set points (`start`, `end`, `available_capacity`,
                `set_point`), which lower `delivered_mean`.
            issue_time: In UTC, unless it has a zone. Default: when the newest run became
                available, or without weather, the newest reading.
            quantiles: Percents, or a number of evenly spaced ones such as 99.
                Default: 1, 5, 10, … 95, 99.
            horizon: The longest lead, up to the default of 72 hours.
            on_bad_rows: "error" (the default) raises; "warn" leaves such rows out.

        Returns:
            A row for each step, with the columns of a backtest's `forecasts.parquet`. Power is in
            the site's unit, and is the mean over the step that ends at `valid_time`.

        Examples:
            >>> model = sunvane.fit("qr", site, weather=runs, readings=readings[:600])
            >>> forecast = model.predict(weather=runs, readings=readings, quantiles=[10, 50, 90])
            >>> len(forecast), list(forecast)[4:8]
            (72, ['mean', 'q10', 'q50', 'q90'])
        """
        percents = quantile_percents(quantiles)
        if not self.site.step <= (longest := parse_duration(horizon)) <= HORIZON:
            raise InputError("horizon must be from one step to 72h")
        frames = {"weather": weather, "readings": readings, "availability": availability}
        issued, _ = self._issue(frames, issue_time, on_bad_rows, percents, longest)
        table: pd.DataFrame = padded_table([issued.forecast], percents).to_pandas()
        return table

    def explain(
        self,
        valid_time: TimeLike,
        weather: pd.DataFrame | None = None,
        readings: pd.DataFrame | None = None,
        *,
        issue_time: TimeLike | None = None,
        on_bad_rows: BadRows = "error",
    ) -> pd.DataFrame:
        """Say which inputs moved the mean of one step, and what changed since the run before.

        Args:
            valid_time: The end of the step. The other arguments are those of `predict`.

        Returns:
            A row "baseline" and a row for each input, in the site's unit. Each column adds up to
            the step's mean: `from_usual` starts from the forecast in usual weather, and
            `from_previous_run`, if an earlier run has the step, from that run's forecast.

        Examples:
            >>> model = sunvane.fit("qr", site, weather=runs, readings=readings[:600])
            >>> step = model.predict(weather=runs).iloc[11]
            >>> parts = model.explain(step["valid_time"], weather=runs)
            >>> bool(abs(parts["from_usual"].sum() - step["mean"]) < 1e-4)
            True
        """
        frames = {"weather": weather, "readings": readings}
        issued, record = self._issue(frames, issue_time, on_bad_rows, LIVE_QUANTILES, HORIZON)
        asked = self.model, self._fitted, issued.context, seconds_of(valid_time), record
        answers = {"from_usual": explain_step(*asked), "from_previous_run": explain_change(*asked)}
        columns = {n: {"baseline": a.baseline, **a.contributions} for n, a in answers.items() if a}
        return pd.DataFrame(columns).fillna(0)

    def _issue(
        self,
        frames: dict[str, pd.DataFrame | None],
        issue_time: TimeLike | None,
        on_bad_rows: BadRows,
        percents: tuple[int, ...],
        horizon: int,
    ) -> tuple[Issued, TrackRecord]:
        """Replay the weeks since the fit, for the model's track record, up to the issue time."""
        sites, trained_until = (self.site, *self._neighbours), self._fitted.trained_until
        config = config_of(sites, frames["weather"], self._delay, self._sources)
        config = config.changed(forecast=config.forecast.model_copy(update={"quantiles": percents}))
        histories = _histories(config, {**frames}, on_bad_rows)
        last_reading, last_run = _newest(histories[self.site.id])
        if not (now := seconds_of(issue_time) if issue_time else last_run or last_reading):
            raise InputError("give weather, readings or an issue_time")
        if now < trained_until - 1:
            warn(
                f"the forecast is issued at {iso(now)}, but the model was fitted on data up to "
                f"{iso(trained_until)}, so it is no test of its skill"
            )
        start = (
            min(now, max(trained_until, now - RECENT_READINGS)) if self.model.recalibrates else now
        )
        period = Period(
            start, now + 1, "never", every=now, horizon=horizon
        )  # a single tick, at `now`
        task = SiteTask.of(config, self.site.id, self.model, histories)
        replay = SiteReplay(period.applied_to(config), period, task, self._fitted)
        [issued] = replay.issued()
        return issued, replay.forecaster.record

    def save(self, path: FilePath) -> None:
        """Write the site, the settings and the fit to one file. It holds no pickle and no code.

        Examples:
            >>> sunvane.fit("peen", site, readings=readings).save(tmp_path / "hill.npz")
        """
        sites = [_site_table(site) for site in (self.site, *self._neighbours)]
        spec = {"format": _SPEC_FORMAT, "model": model_spec(self.model), "sites": sites}
        spec |= {"sources": self._sources, "delay": self._delay}
        data = io.BytesIO(pack(self._fitted))
        with zipfile.ZipFile(data, "a") as archive:
            archive.writestr(zipfile.ZipInfo(_SPEC_FILE), json.dumps(spec))
        Folder(str(Path(path).resolve().parent)).write(Path(path).name, data.getvalue())


def fit(
    model: object,
    site: Site,
    weather: pd.DataFrame | None = None,
    readings: pd.DataFrame | None = None,
    *,
    availability: pd.DataFrame | None = None,
    neighbours: Sequence[Site] = (),
    until: TimeLike | None = None,
    delay: str = "0h",
    on_bad_rows: BadRows = "error",
) -> SiteModel:
    """Fit a model to one site. Readings are checked and flagged as they are live.

    Args:
        model: A model's name, such as "blend"; a `sunvane.models.Model`; or a scikit-learn-style
            regressor.
        site: The plant.
        weather: A row for each step of each run: `issue_time`, `valid_time`, a column for each
            variable, and optionally `site`, `source` and `available_at`. Times need a zone.
        readings: `interval_end` and `power` in the site's unit, and optionally `site`, `revision`
            and `available_at`. Rows of other sites than this one and its neighbours are passed over.
        availability: Past outages and set points, so that they are not learned as weather.
        neighbours: Descriptions of the sites in `site.neighbours`. Default: plants like this one.
        until: Use only what was available at this time. Default: that of the newest reading.
        delay: From a run's issue time to its arrival, for rows without `available_at`. Default: 0.
        on_bad_rows: "error" (the default) raises; "warn" leaves such rows out.

    Raises:
        InputError: If a frame or an argument is wrong. With too little history, there is an
            `InputWarning` instead, and the model's forecasts are labelled "untrained".

    Examples:
        >>> site = sunvane.Site(id="hill", kind="wind", capacity=10)
        >>> model = sunvane.fit("qr", site, weather=runs, readings=readings, until="2025-04-20")
        >>> model.trained_until
        Timestamp('2025-04-20 00:00:00+0000', tz='UTC')
    """
    method, config = as_model(model), config_of((site, *neighbours), weather, delay)
    if unnamed := {neighbour.id for neighbour in neighbours} - set(site.neighbours):
        raise InputError(
            f"neighbours describes {min(unnamed)}, which site.neighbours does not name"
        )
    if site.kind not in method.kinds:
        raise InputError(f"{method.name} is for {' and '.join(method.kinds)} sites")
    frames: dict[str, object] = {
        "weather": weather,
        "readings": readings,
        "availability": availability,
    }
    histories = _histories(config, frames, on_bad_rows)
    last_reading, last_run = _newest(histories[site.id])
    if not (now := seconds_of(until) if until else last_reading or last_run):
        raise InputError("give weather or readings to fit on")
    known = {name: histories[name].data.before_refit(now) for name in (site.id, *site.neighbours)}
    sources = config.sources_of(site)
    fitted = forecasting.fit(method, site, sources, History.joined(site.id, known), now)
    if not fitted.ready:
        warn(f"{method.name} has too little weather and readings of {site.id}, and will fall back")
    return SiteModel(site, method, tuple(neighbours), sources, delay, fitted)


def load_model(path: FilePath, trusted: Iterable[str] = ()) -> SiteModel:
    """Open a file that `SiteModel.save` wrote.

    Args:
        path: The file.
        trusted: Classes that the file may name besides Sunvane's, scikit-learn's and those of
            installed plug-ins, as "module:Class". Default: none.

    Raises:
        InputError: If the file is missing, damaged, from a later Sunvane, or holds a fit that the
            installed libraries cannot use.

    Examples:
        >>> sunvane.fit("peen", site, readings=readings).save(tmp_path / "hill.npz")
        >>> sunvane.load_model(tmp_path / "hill.npz").site.id
        'hill'
    """
    try:
        with zipfile.ZipFile(io.BytesIO(data := Path(path).read_bytes())) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise InputError("it unpacks to more than the limit of 1 GiB")
            spec = json.loads(archive.read(_SPEC_FILE))
        if spec["format"] != _SPEC_FORMAT:
            raise InputError(f"format {spec['format']} is from a later Sunvane")
        model = model_from_spec(spec["model"], trusted)
        site, *neighbours = map(Site.model_validate, spec["sites"])
        fitted = checked(model, unpack(data))
        return SiteModel(
            site, model, tuple(neighbours), tuple(spec["sources"]), spec["delay"], fitted
        )
    except (InputError, ModelFileError) as error:
        raise InputError(f"{path}: {error}") from None
    except IncompatibleFitError as error:
        raise InputError(f"{path}: {error}; fit the model again") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (zipfile.BadZipFile, zlib.error, LookupError, ValueError, TypeError) as error:
        raise InputError(f"{path}: damaged, or not written by SiteModel.save ({error})") from None
