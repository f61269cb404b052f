"""What a portfolio has been sent and has not yet published.

It is too large to write at every update, and memory is dropped when a later update fails. So each
update also writes a small row, which stays until the whole is saved.
"""

from typing import NamedTuple

import orjson
from pydantic import TypeAdapter

from sunvane.messages.state import State, stamp
from sunvane.products.portfolio.rounds import Rounds

_ROUNDS = TypeAdapter(Rounds)


class PendingChange(NamedTuple):
    time: int
    watermarks: dict[str, int]
    retract: bool
    steps: list[tuple[int, int]]  # the end of each step with new readings, and when they came
    forecast: tuple[str, str, int, bool, bool] | None  # the arguments of `Rounds.add`
    weather_run: int = 0  # and its last


class PendingWork:
    def __init__(self, state: State) -> None:
        self.rounds = _ROUNDS.validate_json(state.get("rounds") or b"{}")
        self.unsummed: dict[int, int] = {}  # steps whose sum may have changed, and since when
        self._rows = 0
        for _, value in state.scan("pending/"):
            self._apply(PendingChange(*orjson.loads(value)))

    def _apply(self, change: PendingChange) -> None:
        self._rows += 1
        self.rounds.advance(change.time, change.watermarks, change.retract)
        for end, known_at in change.steps:
            self.unsummed[end] = max(self.unsummed.get(end, 0), known_at)
        if change.forecast:
            self.rounds.add(*change.forecast, change.weather_run)

    def add(self, change: PendingChange, state: State) -> None:
        state.put_json(f"pending/{stamp(self._rows)}", list(change))
        self._apply(change)

    def save(self, state: State) -> None:
        state.put("rounds", _ROUNDS.dump_json(self.rounds))
        state.delete_range("pending/")
        self._rows = 0
        if self.unsummed:
            self.add(PendingChange(0, {}, False, [*self.unsummed.items()], None), state)
