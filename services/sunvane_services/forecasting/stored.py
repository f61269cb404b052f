"""A forecaster whose memory of one site's inbox is kept in state rows."""

from collections.abc import Callable

from sunvane.config import Config
from sunvane.engine.forecaster import Forecaster
from sunvane.engine.issuing import Issued
from sunvane.messages import Activation, AnyInput, Readings, Tick
from sunvane.messages.state import State
from sunvane.models import Model
from sunvane.models.forecasting import FittedModel
from sunvane.models.history import ReadingBatch
from sunvane.models.recalibration import TrackRecord
from sunvane_services.forecasting.recent import RecentRows, run_of


class StoredForecaster:
    def __init__(
        self,
        config: Config,
        model: Model,
        load: Callable[[str], FittedModel],
        state: State,
        prefix: str = "",
    ) -> None:
        """Restores it from the rows whose names start with `prefix`."""
        site, self._prefix = config.sites[state.key], prefix
        self.forecaster = Forecaster(
            model,
            site,
            config.sources_of(site),
            config.forecast.quantiles,
            load,
            cache_mb=config.forecast.cache_mb,
            versions=state.get_json(f"{prefix}versions", []),
            record=TrackRecord.decode(state.get(f"{prefix}record") or b""),
            last_issue=state.get_json(f"{prefix}issued", {}).get("time", 0),
        )
        for name in self.forecaster.followed_sites:
            self.forecaster.histories[name] = RecentRows(state, name, prefix).load()

    def take_run(self, of: str, encoded: bytes, state: State) -> None:
        if self._follows(of):
            history = self.forecaster.histories[of]
            history.add_run(run := run_of(encoded))
            RecentRows(state, of, self._prefix).save_run(history, run, encoded)

    def take(self, entry: AnyInput, state: State) -> None:
        """Follow readings and activations."""
        forecaster, prefix = self.forecaster, self._prefix
        match entry:
            case Readings(of=of) if self._follows(of):
                forecaster.add_readings(of, ReadingBatch.of([entry]))
                rows = RecentRows(state, of, prefix)
                rows.save_readings(forecaster.histories[of], entry.interval_end)
            case Activation() if forecaster.model.name in entry.versions:
                forecaster.activate(entry)
                state.put_json(f"{prefix}versions", forecaster.versions)

    def _follows(self, site: str) -> bool:
        return site == self.forecaster.site.id or self.forecaster.model.uses_neighbours

    def issue(self, tick: Tick, state: State) -> Issued | None:
        forecaster, prefix = self.forecaster, self._prefix
        if (issued := forecaster.issue(tick)) is None:
            return None
        now, labels = tick.available_at, issued.forecast.fallback
        for name, history in forecaster.histories.items() if tick.rewound else ():
            RecentRows(state, name, prefix).delete_after(history, now)
        if issued.record or tick.rewound:
            state.put(f"{prefix}record", forecaster.record.encode())
        state.put_json(f"{prefix}issued", issue_status(now, labels))
        return issued


def issue_status(time: int, labels: list[str | None]) -> dict[str, float]:
    """The row `issued`."""
    return {"time": time, "fallback": sum(label is not None for label in labels) / len(labels)}
