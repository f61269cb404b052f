"""Backtests and scores, as the commands of those names make them."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

import pandas as pd
from threadpoolctl import threadpool_limits

from sunvane.backtesting import Backtest
from sunvane.backtesting.scoring import (
    imbalance_costs,
    market_prices,
    paired,
    read_forecast_files,
    scored,
)
from sunvane.config import Config, load_config
from sunvane.core.errors import InputError, require_known
from sunvane.core.site import Site
from sunvane.core.times import Calendar
from sunvane.frames import inputs
from sunvane.frames.inputs import BadRows, FilePath, TimeLike, seconds_of
from sunvane.ingest.files import load_files, take
from sunvane.ingest.validation import Validator
from sunvane.ingest.vendors import read_past_forecasts
from sunvane.messages import Forecast
from sunvane.models import as_model
from sunvane.verification.report import Report

Sites = FilePath | Config | Site | Sequence[Site]


@dataclass(frozen=True)
class Result:
    """What `backtest` and `score` return.

    Attributes:
        forecasts: A row for each step of each forecast. After `score` of files, it is empty.
        rejected: The input that was left out, with `origin`, `site`, `reason` and `payload`.
    """

    forecasts: pd.DataFrame = field(repr=False)
    rejected: pd.DataFrame = field(repr=False)
    _report: Report = field(repr=False)
    _caption: str = field(repr=False)

    @property
    def scores(self) -> pd.DataFrame:
        """As `scores.csv`: a row for each site, model and lead, and one for "all" leads."""
        return self._report.tables["scores"]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables by name, such as "ranking", "by-forecast-day" and "money"."""
        return self._report.tables

    @property
    def verdict(self) -> str:
        """Which model is best, whether that could be chance, and whether it is calibrated."""
        return self._report.verdict

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt a model's scores."""
        return self._report.warnings

    def write_report(self, folder: FilePath) -> None:
        """Write `report.html`, `scores.csv` and the other tables into a folder."""
        self._report.write(Path(folder), self._caption)

    def __repr__(self) -> str:
        return f"Result({self.verdict!r})"


def _config(sites: Sites, weather: object, delay: str) -> Config:
    if isinstance(sites, str | Path):
        return load_config(sites)
    if isinstance(sites, Config):
        return sites
    return inputs.config_of([sites] if isinstance(sites, Site) else list(sites), weather, delay)


def _history(config: Config, frames: dict[str, object], on_bad_rows: BadRows) -> Validator:
    """A frame takes the place of the configured files of its kind."""
    replaced = {inputs.KINDS[name] for name, frame in frames.items() if frame is not None}
    validator = Validator(config)
    for kind, named, patterns in config.history_files():
        if kind not in replaced:
            take(validator, kind, load_files(patterns), named)
    inputs.report_refusals(validator, 0, "warn")
    inputs.take_frames(validator, frames, on_bad_rows)
    if not validator.samples:
        raise InputError("there are no readings; give readings=, or list files under [history]")
    return validator


def _past_forecasts(config: Config, frame: pd.DataFrame | None) -> list[Forecast]:
    if frame is None:
        return read_past_forecasts(config, load_files(config.history.forecasts))
    with inputs.labelled_rows(frame):
        return read_past_forecasts(config, [inputs.as_file("forecasts", frame)])


def _result(forecasts: pd.DataFrame, validator: Validator, report: Report, caption: str) -> Result:
    columns = ["origin", "reason", "payload", "site", "kind"]
    rejected = pd.DataFrame(validator.refused, columns=columns).drop(columns="kind")
    return Result(
        forecasts, rejected, report, "Simulated data. " * validator.config.simulated + caption
    )


def backtest(
    config: Sites,
    start: TimeLike,
    end: TimeLike,
    *,
    models: Sequence[object] | Mapping[str, object] | str | None = None,
    sites: Sequence[str] | str | None = None,
    weather: pd.DataFrame | None = None,
    readings: pd.DataFrame | None = None,
    availability: pd.DataFrame | None = None,
    forecasts: pd.DataFrame | None = None,
    delay: str = "0h",
    refit: Calendar = "monthly",
    quantiles: int | Sequence[int] | None = None,
    horizon: str = "72h",
    issue: str = "runs",
    intraday: bool = False,
    keep_flagged: bool = False,
    all_hours: bool = False,
    first_14_days: bool = False,
    costs: tuple[float, float] | None = None,
    prices: FilePath | None = None,
    on_bad_rows: BadRows = "error",
    dask: str | None = None,
) -> Result:
    """Replay history as the live system would have seen it, on all cores, and score the forecasts.

    Args:
        config: The path of a `sunvane.toml`, a loaded configuration, or one or more `Site`s.
        start: The first issue time; in UTC unless it has a zone.
        end: Forecasts are issued before this.
        models: Names, `Model`s or regressors, or a dict that names regressors. Default: each site's
            own, or all that suit it.
        sites: Ids of sites and portfolios. Default: all.
        weather: As for `fit`. A frame takes the place of the configuration's files of its kind.
        readings: As for `fit`.
        availability: As for `fit`.
        forecasts: Vendors' forecasts for "combined", as `score` takes them, known at their issue
            time. With `Site`s, the column `model` names the vendors, and "combined" runs by default.
        delay: As for `fit`. A configuration gives each source's delay itself.
        refit: "daily", "weekly", "monthly" (the default), "quarterly" or "never".
        quantiles: Percents, or a number of evenly spaced ones. Default: the configuration's.
        horizon: The longest lead, up to the default of 72 hours.
        issue: "runs" (the default), "day-ahead", or an interval such as "1h".
        intraday: With "day-ahead", also close each step's position at `price_intraday`, on the
            last forecast before it can no longer be traded.
        keep_flagged: Also learn from and score the readings that are flagged as faults.
        all_hours: Score solar at night too.
        first_14_days: Score only days 1 to 14 of each month.
        costs: Of a MWh long and a MWh short, to value bids. Default: those of the market.
        prices: A price file, in place of `costs` and of the market's prices.
        on_bad_rows: For frames: "error" (the default) raises, and "warn" leaves such rows out.
            Bad rows in the configuration's files are left out with an `InputWarning`.
        dask: The address of a Dask scheduler, such as "tcp://HOST:8786" or a cluster's
            `scheduler_address`, whose workers then make the forecasts. Needs the `dask` extra.

    Examples:
        >>> result = sunvane.backtest(
        ...     site, "2025-04-21", "2025-04-28", weather=runs, readings=readings, models=["qr", "peen"]
        ... )
        >>> result.tables["ranking"]["model"].tolist()
        ['qr', 'peen']
    """
    require_known("refit", refit, dict.fromkeys(get_args(Calendar)))
    settings = _config(config, weather, delay)
    if isinstance(models, Mapping):
        models = [as_model(model, name) for name, model in models.items()]
    elif not isinstance(models, list | tuple):
        models = [] if models is None else [models]
    vendor_frame = None if forecasts is None else inputs.checked_frame("forecasts", forecasts)
    if vendor_frame is not None and isinstance(config, Site | list | tuple):
        settings = inputs.with_vendors(settings, vendor_frame, pooled=not models)
    if sites is None and isinstance(config, Site | list | tuple):  # and not their neighbours
        sites = [config.id] if isinstance(config, Site) else [site.id for site in config]
    replay = Backtest(
        settings,
        seconds_of(start),
        seconds_of(end),
        models=[model if isinstance(model, str) else as_model(model) for model in models],
        sites=[sites] if isinstance(sites, str) else sites,
        refit=refit,
        quantiles=quantiles,
        horizon=horizon,
        issue=issue,
        keep_flagged=keep_flagged,
        intraday=intraday,
        dask=dask,
    )
    priced = imbalance_costs(replay.config, costs, prices)
    books = market_prices(replay.config, None) if costs and replay.period.product else priced
    frames: dict[str, object] = {
        "weather": weather,
        "readings": readings,
        "availability": availability,
    }
    validator = _history(replay.config, frames, on_bad_rows)
    before = len(validator.refused)
    past = _past_forecasts(settings, vendor_frame) if replay.needs_vendors(books) else ()
    replay.load(validator, past, books)
    inputs.report_refusals(validator, before, "warn" if readings is None else on_bad_rows)
    inputs.warn_of_wrong_scale(settings, replay.data)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        replay.run(path := Path(folder, "forecasts.parquet"))
        results, issued = replay.results(path), pd.read_parquet(path)
        report = scored(
            replay.config, results, priced, all_hours, keep_flagged, first_14_days, replay.money()
        )
    for note in replay.notes:
        inputs.warn(note)
    return _result(issued, validator, report, replay.caption)


def score(
    config: Sites,
    forecasts: pd.DataFrame | FilePath | Sequence[FilePath],
    *,
    readings: pd.DataFrame | None = None,
    availability: pd.DataFrame | None = None,
    keep_flagged: bool = False,
    all_hours: bool = False,
    first_14_days: bool = False,
    costs: tuple[float, float] | None = None,
    prices: FilePath | None = None,
    on_bad_rows: BadRows = "error",
) -> Result:
    """Score anyone's forecasts against readings.

    Args:
        config: As for `backtest`, and so are the arguments after `forecasts`.
        forecasts: A frame or files with `issue_time`, `valid_time`, and `mean` or quantiles
            (`q01` to `q99`) in the site's unit; and `site` and `model` where there are several.

    Examples:
        >>> model = sunvane.fit("qr", site, weather=runs, readings=readings, until="2025-04-20")
        >>> forecast = model.predict(weather=runs, issue_time="2025-04-25")
        >>> scores = sunvane.score(site, forecast, readings=readings).scores
        >>> scores.query("lead_hours == 'all'")[["site", "model", "n"]].to_numpy().tolist()
        [['hill', 'qr', 72]]
    """
    if isinstance(config, Site):
        config = config.model_copy(update={"neighbours": ()})  # they play no part in a score
    settings = _config(config, None, "0h")
    if isinstance(forecasts, pd.DataFrame):
        frame = inputs.checked_frame("forecasts", forecasts)
        with inputs.labelled_rows(frame):
            given = read_forecast_files(settings, [inputs.as_file("forecasts", frame)])
    else:
        paths = [forecasts] if isinstance(forecasts, FilePath) else forecasts
        frame, given = pd.DataFrame(), read_forecast_files(settings, load_files(map(str, paths)))
    validator = _history(
        settings, {"readings": readings, "availability": availability}, on_bad_rows
    )
    before, results = len(validator.refused), paired(given, validator, "the history")
    inputs.report_refusals(validator, before, "warn" if readings is None else on_bad_rows)
    inputs.warn_of_wrong_scale(settings, {part.site.id: part.records for part in results})
    priced = imbalance_costs(settings, costs, prices)
    report = scored(settings, results, priced, all_hours, keep_flagged, first_14_days)
    return _result(frame, validator, report, "Scores of forecasts")
