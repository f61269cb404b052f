"""One of a site's steps: the samples that fall in it, and the reading that they average to."""

import zlib
from dataclasses import dataclass, field
from typing import Any

from sunvane.messages.flags import Flag

UNKNOWN_FILE = ""  # for samples that release 0.1 stored, which did not record their file
_STORM = Flag.STORM.value


def digest(power: float | None, measured: dict[str, float]) -> int:
    return zlib.crc32(repr((power, sorted(measured.items()))).encode())


@dataclass(slots=True)
class Step:
    end: int
    samples: dict[int, list[Any]] = field(
        default_factory=dict
    )  # by time: power, revision, measured
    # By time and watched file: the digest of the row that the file last had.
    files: dict[int, dict[str, int]] = field(default_factory=dict)
    published: bool = False  # until then, the fields below mean nothing
    power: float | None = None
    revision: int = 0
    incomplete: bool = False
    measured: dict[str, float] = field(default_factory=dict)
    share: float = 1.0  # of the plant that was in service
    verdicts: list[int] = field(default_factory=lambda: [0] * 6)  # the flags of each quality check

    @property
    def flags(self) -> int:
        single, stuck, plateau, idle, spike, clock = self.verdicts
        if idle:  # the plant stayed down when the storm was over, or was down before it
            single &= ~_STORM
        return int(self.incomplete) | single | (stuck or plateau) | idle | spike | clock

    def from_files(self) -> bool:
        """Whether every sample came from a watched file."""
        return all(
            digest(power, measured) in self.files.get(time, {}).values()
            for time, (power, _, measured) in self.samples.items()
        )

    def to_row(self) -> dict[str, Any]:
        reading = {
            "power": self.power,
            "revision": self.revision,
            "incomplete": self.incomplete,
            "measured": self.measured,
            "share": self.share,
            "verdicts": self.verdicts,
        }
        return {
            "samples": [[time, *sample] for time, sample in self.samples.items()],
            "said": reading if self.published else None,
            "files": list(self.files.items()),
        }

    @classmethod
    def from_row(cls, end: int, row: dict[str, Any]) -> "Step":
        samples = {time: sample for time, *sample in row["samples"]}
        files = dict(row.get("files", ((time, {UNKNOWN_FILE: 0}) for time in samples)))
        return cls(end, samples, files, bool(row["said"]), **row["said"] or {})
