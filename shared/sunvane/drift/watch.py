"""Adds up each day's evidence until it is enough to raise an alert, and again to clear it (Page, 1954)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sunvane.drift.evidence import FAULTS, Day, Evidence, weigh
from sunvane.messages import Cause
from sunvane.site import Site
from sunvane.times import DAY, iso

THRESHOLD = {"wind": 20.0, "solar": 9.0}
KEPT = 400 * DAY
NEW_NORMAL = 60 * DAY
# The baseline ends this long ago, so that a fault is not learned before it is found.
_GAP = {"wind": 28 * DAY, "solar": 10 * DAY}
_SPAN = {"wind": 365 * DAY, "solar": 60 * DAY}
_FEWEST_DAYS = {"wind": 30, "solar": 14}


class Finding(NamedTuple):
    cause: Cause
    start: int
    size: float  # measured over expected energy, less 1
    detail: str


@dataclass
class Sum:
    """One fault's evidence since it was last zero, and the energy since then."""

    evidence: float = 0
    start: int = 0
    measured: float = 0
    expected: float = 0


@dataclass
class Watch:
    sums: list[Sum] = field(default_factory=lambda: [Sum() for _ in FAULTS])
    raised: int | None = None  # which of FAULTS
    calm: float = 0  # evidence that it has ended
    since: int = 0  # days before this are from before a change that has come to stay
    spoiled: list[tuple[int, int]] = field(default_factory=list)  # the spans of past faults

    def weigh(self, site: Site, past: Mapping[int, Day], start: int, day: Day) -> Evidence | None:
        """None while the baseline is too short. `past` has earlier days by their start."""
        until = start - _GAP[site.kind]
        if self.raised is not None:
            until = min(until, self.sums[self.raised].start)
        days = [
            past[time]
            for time in range(max(self.since, until - _SPAN[site.kind]), until, DAY)
            if time in past
            and len(past[time].pairs)
            and not any(a <= time < b for a, b in self.spoiled)
        ]
        if len(days) < _FEWEST_DAYS[site.kind] or not len(day.pairs):
            return None
        return weigh(
            site,
            np.concatenate([d.pairs for d in days]),
            float(np.mean([d.in_the_dark for d in days])),
            day,
        )

    def take(self, start: int, evidence: Evidence, threshold: float) -> None:
        for number, ratio in enumerate(evidence.ratios.tolist()):
            own = self.sums[number]
            if not own.evidence and number != self.raised:
                own = self.sums[number] = Sum(start=start)
            own.evidence = max(own.evidence + ratio, 0)
            own.measured, own.expected = (
                own.measured + evidence.measured,
                own.expected + evidence.expected,
            )
        best = max(range(len(FAULTS)), key=lambda number: self.sums[number].evidence)
        if self.raised is None:
            self.raised, self.calm = (
                (best, 0) if self.sums[best].evidence > threshold else (None, 0)
            )
            return
        began = self.sums[self.raised].start
        self.calm = max(self.calm - evidence.ratios[self.raised], 0)
        if self.sums[best].evidence > self.sums[self.raised].evidence + threshold:
            self.raised, self.calm = best, 0  # another explanation has become far more likely
        elif self.calm > threshold / 2 or start - began >= NEW_NORMAL:
            if self.calm > threshold / 2:
                self.spoiled = [
                    *(span for span in self.spoiled if span[1] > start - KEPT),
                    (began, start),
                ]
            else:
                self.since = began
            self.sums, self.raised = [Sum() for _ in FAULTS], None

    def finding(self) -> Finding | None:
        if self.raised is None:
            return None
        fault, own = FAULTS[self.raised], self.sums[self.raised]
        size = own.measured / max(own.expected, 1e-9) - 1
        detail = f"Since {iso(own.start)[:10]}, {fault.text}: "
        detail += f"energy is {size:+.0%} against what the weather implies"
        return Finding(fault.cause, own.start, round(size, 3), detail)
