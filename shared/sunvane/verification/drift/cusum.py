"""Adds up each day's evidence in CUSUMs (Page, 1954), to raise a drift alert and to clear it.

The fields of both dataclasses are stored in the state.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sunvane.core.site import Site
from sunvane.core.times import DAY, iso
from sunvane.messages import Cause
from sunvane.verification.drift.evidence import CROSS_CHECK_WEIGHTS, FAULTS, DaySample, Evidence

# These were chosen on the public data sets before their test periods.
THRESHOLD = {"wind": 20.0, "solar": 12.0}  # the log likelihood ratio that raises an alert
_SUPPORT_FROM, _SUPPORT_UNTIL = (
    0.2,
    0.8,
)  # the part of the cross-checks' sum that counts, in thresholds
_SUPPORT_DECAY = 0.5  # what a cross-check's sum loses on a day when it has no value

RETENTION = 400 * DAY
_NEW_NORMAL_AFTER = 60 * DAY
# The baseline ends this long ago, so that a fault is not learned before it is found.
_BASELINE_GAP = {"wind": 28 * DAY, "solar": 10 * DAY}
_BASELINE_LENGTH = {"wind": 365 * DAY, "solar": 60 * DAY}
_MIN_BASELINE_DAYS = {"wind": 30, "solar": 14}


class DriftFinding(NamedTuple):
    cause: Cause
    start: int
    size: float  # measured over expected energy, minus 1
    detail: str


@dataclass
class Cusum:
    """One fault's evidence since it was last zero, and the energy since then."""

    evidence: float = 0
    start: int = 0
    measured: float = 0
    expected: float = 0
    support: dict[str, float] = field(default_factory=dict)  # a CUSUM for each cross-check

    def add_support(self, ratios: dict[str, float], threshold: float) -> None:
        for name, weight in CROSS_CHECK_WEIGHTS.items():
            ratio = ratios.get(name, -_SUPPORT_DECAY)
            if name == "earlier-run":  # runs differ only as a fault begins, so this fades slowly
                ratio = max(ratio, -_SUPPORT_DECAY)
            if (total := min(self.support.pop(name, 0) + weight * ratio, threshold)) > 0:
                self.support[name] = total


@dataclass
class DriftDetector:
    """For one site and one weather source."""

    sums: list[Cusum] = field(default_factory=lambda: [Cusum() for _ in FAULTS])
    raised: int | None = None  # an index into FAULTS
    calm: float = 0  # a CUSUM of the evidence that the raised fault has ended
    since: int = 0  # the start of the last lasting change; the baseline uses no earlier day
    spoiled: list[tuple[int, int]] = field(default_factory=list)  # the spans of past faults

    def baseline_days(self, site: Site, past: Mapping[int, DaySample], start: int) -> list[int]:
        """The keys of `past` that make the baseline for the day at `start`; none if they are too few."""
        until = start - _BASELINE_GAP[site.kind]
        if self.raised is not None:
            until = min(until, self.sums[self.raised].start)
        days = [
            day
            for day in range(max(self.since, until - _BASELINE_LENGTH[site.kind]), until, DAY)
            if day in past
            and len(past[day].pairs)
            and not any(first <= day < end for first, end in self.spoiled)
        ]
        return days if len(days) >= _MIN_BASELINE_DAYS[site.kind] else []

    def strengths(self, threshold: float) -> list[float]:
        """The evidence for each of FAULTS, scaled so that more than 1 raises an alert.

        A cross-check shows that two series differ, but not which is wrong, so it never suffices.
        """
        strengths = []
        for cusum, fault in zip(self.sums, FAULTS, strict=True):
            support = min(
                max(sum(cusum.support.values()) / threshold, _SUPPORT_FROM), _SUPPORT_UNTIL
            )
            strengths.append((cusum.evidence / threshold + support - _SUPPORT_FROM) / fault.caution)
        return strengths

    def update(self, start: int, evidence: Evidence, threshold: float) -> None:
        """Add the evidence of the day that begins at `start`."""
        for number, ratio in enumerate(evidence.ratios.tolist()):
            cusum = self.sums[number]
            if not cusum.evidence and number != self.raised:
                cusum = self.sums[number] = Cusum(start=start, support=cusum.support)
            cusum.evidence = max(cusum.evidence + ratio, 0)
            cusum.measured += evidence.measured
            cusum.expected += evidence.expected
            cusum.add_support(evidence.support[number], threshold)
        strengths = self.strengths(threshold)
        best = strengths.index(max(strengths))
        if self.raised is None:
            self.raised, self.calm = best if strengths[best] > 1 else None, 0
            return
        began = self.sums[self.raised].start
        self.calm = max(self.calm - evidence.ratios[self.raised], 0)
        if strengths[best] > strengths[self.raised] + 1:  # another fault is now far more likely
            self.raised, self.calm = best, 0
        elif self.calm > threshold / 2:  # the fault has ended
            self.spoiled = [span for span in self.spoiled if span[1] > start - RETENTION]
            self.spoiled.append((began, start))
            self._reset()
        elif start - began >= _NEW_NORMAL_AFTER:
            self.since = began
            self._reset()

    def _reset(self) -> None:
        self.sums, self.raised = [Cusum() for _ in FAULTS], None

    def finding(self) -> DriftFinding | None:
        if self.raised is None:
            return None
        fault, cusum = FAULTS[self.raised], self.sums[self.raised]
        size = cusum.measured / max(cusum.expected, 1e-9) - 1
        detail = f"Since {iso(cusum.start)[:10]}, {fault.text}: "
        detail += f"energy is {size:+.0%} against what the weather implies"
        return DriftFinding(fault.cause, cusum.start, round(size, 3), detail)
