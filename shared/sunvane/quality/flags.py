"""Why a reading is doubtful. The archive stores these bits, so they never change."""

from enum import IntFlag


class Flag(IntFlag):
    INCOMPLETE = 1


def flag_names(bits: int) -> list[str]:
    return [str(flag.name).lower().replace("_", "-") for flag in Flag(bits)]
