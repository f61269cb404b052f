"""Keeps a site's clock from leaping ahead, and notices when it has."""

from dataclasses import dataclass

from sunvane.core.times import DAY, HOUR, MINUTE, iso
from sunvane.ingest.arrivals import Arrival

_WALL_SLACK = 10 * MINUTE  # replicas' clocks differ a little, and reissues date a few seconds ahead


@dataclass
class ClockWatch:
    leapt_from: int | None = None  # where the clock stood before a recent leap
    leapt_to: int = 0
    unconfirmed: int = 0  # the last stray stamp that was refused
    rewound_at: int = 0

    def strays(self, arrivals: list[Arrival], clock: int, max_jump: int) -> list[Arrival]:
        """On the data clock: the last arrivals, if they lie far beyond all others with none near them."""
        times = sorted(
            {clock, *(arrival.time for arrival in arrivals if arrival.time > clock)} - {0}
        )
        while len(times) > 1 and times[-1] - times[-2] > max_jump:
            if 0 < abs(times[-1] - self.unconfirmed) <= max_jump:
                break
            self.unconfirmed = times.pop()
        return [arrival for arrival in arrivals if arrival.time > times[-1]]

    def moved(self, before: int, after: int, leap: int) -> None:
        if after - before > leap:
            self.leapt_from, self.leapt_to = before, after
        elif after > self.leapt_to + 7 * DAY:
            self.leapt_from = None

    def ahead_of_data(self, newest: int, clock: int, max_jump: int) -> str | None:
        """Input that goes on from where the clock stood before its leap."""
        since = self.leapt_from
        if since is None or not since < newest < clock - max_jump:
            return None
        return f"The site's clock stands at {iso(clock)}, but its input is from {iso(newest)}"

    def ahead_of_wall(self, now: int, clock: int) -> str | None:
        if clock <= now + _WALL_SLACK:
            return None
        return f"The site's clock stands at {iso(clock)}, but the machine's says {iso(now)}"

    def leap_was_wrong(self, now: int) -> bool:
        """The machine's clock is back where it came from. Replicas that disagree get no second try."""
        return (
            self.leapt_from is not None
            and self.leapt_from <= now < self.leapt_to
            and now > self.rewound_at + HOUR
        )
