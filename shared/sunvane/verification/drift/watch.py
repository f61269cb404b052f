"""Adds up each day's evidence until it is enough to raise an alert, and again to clear it (Page, 1954)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sunvane.core.arrays import Floats
from sunvane.core.site import Site
from sunvane.core.times import DAY, iso
from sunvane.messages import Cause
from sunvane.verification.drift.evidence import FAULTS, WITNESSES, Day, Evidence

THRESHOLD = {"wind": 20.0, "solar": 12.0}
# The part of the witnesses' evidence that counts, in thresholds. These settings, the thresholds and
# the witnesses' weights were chosen on the public data sets before their test periods.
_SUPPORT_FROM, _SUPPORT_UNTIL = 0.2, 0.8
_FADING = 0.5  # a day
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
    support: dict[str, float] = field(default_factory=dict)  # the same sum, from each witness

    def hear(self, ratios: Floats, threshold: float) -> None:
        for (name, weight), ratio in zip(WITNESSES.items(), ratios.tolist(), strict=True):
            # A run differs from the one before only as a fault begins, so that is kept for a while.
            if math.isnan(ratio) or (name == "earlier-run" and ratio < -_FADING):
                ratio = -_FADING
            total = min(self.support.pop(name, 0) + weight * ratio, threshold)
            self.support |= {name: total} if total > 0 else {}


@dataclass
class Watch:
    sums: list[Sum] = field(default_factory=lambda: [Sum() for _ in FAULTS])
    raised: int | None = None  # which of FAULTS
    calm: float = 0  # evidence that it has ended
    since: int = 0  # days before this are from before a change that has come to stay
    spoiled: list[tuple[int, int]] = field(default_factory=list)  # the spans of past faults

    def baseline_days(self, site: Site, past: Mapping[int, Day], start: int) -> list[int]:
        """Of `past`, by their start, the days to judge a later one by; none while they are too few."""
        until = start - _GAP[site.kind]
        if self.raised is not None:
            until = min(until, self.sums[self.raised].start)
        days = [
            time
            for time in range(max(self.since, until - _SPAN[site.kind]), until, DAY)
            if time in past
            and len(past[time].pairs)
            and not any(a <= time < b for a, b in self.spoiled)
        ]
        return days if len(days) >= _FEWEST_DAYS[site.kind] else []

    def strength(self, number: int, threshold: float) -> float:
        """How far the evidence of one of FAULTS goes; 1 raises an alert.

        Witnesses show that something differs, but not who is wrong. So they never suffice alone.
        """
        own = self.sums[number]
        support = min(max(sum(own.support.values()) / threshold, _SUPPORT_FROM), _SUPPORT_UNTIL)
        return (own.evidence / threshold + support - _SUPPORT_FROM) / FAULTS[number].caution

    def take(self, start: int, evidence: Evidence, threshold: float) -> None:
        for number, ratio in enumerate(evidence.ratios.tolist()):
            own = self.sums[number]
            if not own.evidence and number != self.raised:
                own = self.sums[number] = Sum(start=start, support=own.support)
            own.evidence = max(own.evidence + ratio, 0)
            own.measured += evidence.measured
            own.expected += evidence.expected
            own.hear(evidence.support[:, number], threshold)
        strengths = [self.strength(number, threshold) for number in range(len(FAULTS))]
        best = strengths.index(max(strengths))
        if self.raised is None:
            self.raised, self.calm = (best, 0) if strengths[best] > 1 else (None, 0)
            return
        began = self.sums[self.raised].start
        self.calm = max(self.calm - evidence.ratios[self.raised], 0)
        if strengths[best] > strengths[self.raised] + 1:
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
