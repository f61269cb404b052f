"""Why a reading is doubtful or special. The archive stores these bits, so they never change."""

from collections.abc import Iterable
from enum import IntFlag


class Flag(IntFlag):
    INCOMPLETE = 1
    OUT_OF_RANGE = 2
    UNIT = 4
    NIGHT = 8
    STUCK = 16
    SPIKE = 32
    OUTAGE = 64
    CURTAILED = 128
    CLOCK_SHIFT = 256
    STORM = 512
    SCALED = 1024


# A storm shutdown is the plant's true response to the weather, and scaling is the user's choice.
# Such readings are used for training and scoring like unflagged ones.
FAULTS = int(~(Flag.STORM | Flag.SCALED))
PARTS_MISSING = "parts_missing"  # beside a reading that was scaled up: how many parts it lacks
HELD_BACK = int(Flag.OUTAGE | Flag.CURTAILED)


def flag_names(bits: int) -> list[str]:
    return [str(flag.name).lower().replace("_", "-") for flag in Flag(bits)]


def flag_counts(flags: Iterable[int]) -> dict[str, int]:
    """How many readings carry each flag, leaving out flags that none carries."""
    raised = [bits for bits in flags if bits]
    counts = {flag_names(flag)[0]: sum(bool(bits & flag.value) for bits in raised) for flag in Flag}
    return {name: count for name, count in counts.items() if count}
