"""When a portfolio issues, and with which of its members' forecasts.

A member's forecast opens a round. It closes when every member has answered, or at the deadline.
A reissue is published out of turn, with what the other members have said so far.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from sunvane.config import OFFICIAL


@dataclass
class ForecastQueue:
    """The forecasts of one model, or the official ones, by member."""

    waiting: dict[str, list[tuple[int, bool]]] = field(default_factory=dict)  # issue time, on a run
    used: dict[str, int] = field(default_factory=dict)
    issued: int = 0
    closed: int = 0  # when the last round that was published had opened
    reissues: list[int] = field(default_factory=list)  # issue times of those still waiting

    def oldest(self) -> int:
        return min(queue[0][0] for queue in self.waiting.values())

    def take(self, until: int) -> dict[str, list[tuple[int, bool]]]:
        taken = {
            n: [answer for answer in queue if answer[0] <= until]
            for n, queue in self.waiting.items()
        }
        rest = {name: queue[len(taken[name]) :] for name, queue in self.waiting.items()}
        self.waiting = {name: queue for name, queue in rest.items() if queue}
        return {name: answer for name, answer in taken.items() if answer}


class Round(NamedTuple):
    issue_time: int | None  # None if there is nothing to publish
    answers: dict[str, list[tuple[int, bool]]]  # the last of each is the one to use


@dataclass
class Rounds:
    clock: int = 0
    streams: dict[str, ForecastQueue] = field(default_factory=dict)
    heard: dict[str, int] = field(default_factory=dict)  # each member's last official forecast
    last_run: dict[str, int] = field(default_factory=dict)  # and the last that a run caused
    weather_run: dict[str, int] = field(default_factory=dict)  # the newest run in that forecast
    coming: dict[str, int] = field(default_factory=dict)  # each member's watermark

    def advance(self, time: int, watermarks: dict[str, int], retract: bool) -> None:
        """A watermark is how far a member's input has been sent. With `retract`, it may go back."""
        self.clock = max(self.clock, time)
        for name, reached in watermarks.items():
            self.coming[name] = reached if retract else max(self.coming.get(name, 0), reached)
        if retract:
            self.clock = min(self.clock, max(self.coming.values()))

    def add(
        self,
        label: str,
        member: str,
        issue_time: int,
        on_run: bool,
        reissue: bool,
        weather_run: int,
    ) -> None:
        if label == OFFICIAL:
            self.heard[member], self.weather_run[member] = issue_time, weather_run
            self.last_run |= {member: issue_time} if on_run else {}
        stream = self.streams.setdefault(label, ForecastQueue())
        stream.waiting.setdefault(member, []).append((issue_time, on_run))
        stream.reissues += [issue_time] if reissue else []

    def rewind(self, member: str, to: int) -> list[tuple[str, int]]:
        """Forget a member's forecasts from after a time, and return the label and issue time of each."""
        self.clock, dropped = min(self.clock, to), []
        for times in (self.heard, self.last_run):
            times[member] = min(times.get(member, 0), to)
        for label, stream in self.streams.items():
            stream.issued, stream.closed = min(stream.issued, to - 1), min(stream.closed, to - 1)
            stream.reissues = [time for time in stream.reissues if time <= to]
            queue = stream.waiting.pop(member, [])
            stream.waiting |= (
                {member: kept} if (kept := [answer for answer in queue if answer[0] <= to]) else {}
            )
            dropped += [(label, time) for time, _ in queue if time > to]
            if stream.used.get(member, 0) > to:
                dropped.append((label, stream.used.pop(member)))
        return dropped

    def close(
        self,
        label: str,
        members: Collection[str],
        deadline: int,
        next_tick: Callable[[str, int], int],
    ) -> Round | None:
        """Take the stream's next round, if it is ready. `next_tick` gives a member's first from a time on."""
        stream = self.streams[label]
        if not stream.waiting:
            return None
        opened, reissue = stream.oldest(), min(stream.reissues, default=0)
        closed = (
            None
            if opened == reissue
            else self._in_turn(label, opened, members, deadline, next_tick)
        )
        if closed is None and reissue:
            for name in members:  # on the data clock, what was due before it must be in
                due = next_tick(name, self.heard.get(name, reissue) + 1)
                if due <= reissue and self.coming.get(name, 0) > due:
                    return None
            stream.issued = max(reissue, stream.issued + 1)
            closed = Round(stream.issued, stream.take(stream.issued))
        waiting = {time for queue in stream.waiting.values() for time, _ in queue}
        stream.reissues = [time for time in stream.reissues if time in waiting]
        return closed

    def _in_turn(
        self,
        label: str,
        opened: int,
        members: Collection[str],
        deadline: int,
        next_tick: Callable[[str, int], int],
    ) -> Round | None:
        stream = self.streams[label]
        if opened <= stream.closed:  # its round is over, but it may serve the next
            reissued = any(time <= stream.closed for time in stream.reissues)
            return None if reissued else Round(None, stream.take(stream.closed))
        until, complete, times = opened + deadline, True, [opened]
        for name in members:
            if stream.used.get(name, 0) >= opened:  # its answer went out with a reissue
                continue
            queue = stream.waiting.get(name)
            # A member's readings come with its official forecasts, so those are waited for too.
            answered = queue and self.heard.get(name, 0) >= queue[0][0]
            if queue and answered and queue[0][0] <= until:
                times.append(queue[0][0])
                continue
            complete = False
            if not answered and (
                self.clock < until or self._on_its_way(label, name, opened, next_tick(name, opened))
            ):
                return None
        now = max(max(times) if complete else until, stream.issued + 1)
        stream.closed, stream.issued = opened, now
        return Round(now, stream.take(now))

    def _on_its_way(self, label: str, name: str, opened: int, next_tick: int) -> bool:
        """On the data clock: whether input that was already sent will make the member answer."""
        if label != OFFICIAL and self.heard.get(name, 0) >= opened:
            return name in self.coming and self.last_run.get(name, 0) >= opened
        return self.coming.get(name, 0) > next_tick
