"""From local clock times to UTC, through both clock changes."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from itertools import pairwise

from sunvane.core.errors import InputError, shown
from sunvane.core.times import HOUR, zone_of
from sunvane.readers.settings import setting

# Winter and summer names of one zone. Names that several countries use, such as CST, are left out.
_PAIRS = {
    ("CET", "CEST"): "Europe/Brussels",
    ("MEZ", "MESZ"): "Europe/Berlin",
    ("EET", "EEST"): "Europe/Athens",
    ("WET", "WEST"): "Europe/Lisbon",
    ("GMT", "BST"): "Europe/London",
    ("EST", "EDT"): "America/New_York",
    ("MST", "MDT"): "America/Denver",
    ("PST", "PDT"): "America/Los_Angeles",
    ("AEST", "AEDT"): "Australia/Sydney",
}
# UTC may be joined to a name, as in HourUTC or utctime, but is not the middle of "outcome".
_MENTION = re.compile(
    r"((?i:(?<![a-z])(?:utc|gmt)|(?:utc|(?<!m)gmt)(?![a-z]))|(?<![A-Z])UTC)(?: ?([-+]\d\d?(?::?\d\d)?))?"
    rf"|(?<![A-Za-z])((?i:{'|'.join(map('/'.join, _PAIRS))})"
    r"|(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/[A-Za-z_/]+)(?![A-Za-z])"
)


@lru_cache(maxsize=256)
def named_zone(text: str) -> str | None:
    """The zone that a file means by a name; None if the name is unknown or ambiguous."""
    if (pair := tuple(text.upper().split("/"))) in _PAIRS:
        return _PAIRS[pair[0], pair[1]]
    if re.fullmatch(r"[A-Za-z]{2,5}", text) and text.upper() not in ("UTC", "GMT"):
        return None
    try:
        zone_of(text)
    except InputError:
        return None
    return text


def zone_in(text: str) -> str | None:
    """The zone that a heading or a note mentions."""
    return next(filter(None, map(named_zone, map("".join, _MENTION.findall(text)))), None)


def zone_in_remarks(text: str) -> str | None:
    """The zone that notes around a table give for its times."""
    about = r"time[ _]?zone|zeitzone|time(?:stamp)?s? (?:are|in)|all (?:times|dates)"
    return next(filter(None, map(zone_in, re.findall(rf"(?i)(?:{about})(.*)", text))), None)


@lru_cache(maxsize=1 << 16)
def _offsets(zone: str, quarter: int) -> tuple[int, int]:
    """The zone's offset in a local quarter of an hour, in the first and the second pass through it."""
    moment = datetime.fromtimestamp(quarter * 900, UTC).replace(tzinfo=zone_of(zone))
    first, second = (quarter * 900 - int(moment.replace(fold=f).timestamp()) for f in (0, 1))
    return first, second


def to_utc(local: int, zone: str) -> tuple[int, int]:
    """A local time in UTC, as a pair: equal as a rule, rising if it occurs twice, falling if it is skipped."""
    first, second = _offsets(zone, local // 900)
    return local - first, local - second


def is_repeated(local: int, zone: str) -> bool:
    early, late = to_utc(local, zone)
    return early < late


def abbreviated_to_utc(local: int, name: str, given: str | None) -> int:
    """A time that a cell marks with a name such as CEST. The `given` zone explains other names."""
    for utc in to_utc(local, given) if given else ():
        if given and datetime.fromtimestamp(utc, zone_of(given)).tzname() == name.upper():
            return utc
    for pair, zone in _PAIRS.items():
        for utc in to_utc(local, zone) if name.upper() in pair else ():
            summer = bool(datetime.fromtimestamp(utc, zone_of(zone)).dst())
            if name.upper() == pair[summer]:
                return utc
    if given:
        return to_utc(local, given)[0]
    raise InputError(f"the zone {shown(name)} is not clear for this date; {setting('timezone')}")


def in_second_pass(
    local: Mapping[int, int], doubled: list[int], groups: Sequence[Hashable]
) -> dict[int, bool]:
    """For rows in a repeated hour, whether each is in the second pass. Rows in doubt are left out."""
    rising = sum((b > a) - (b < a) for a, b in pairwise(local.values())) >= 0
    nights: dict[Hashable, list[int]] = {}
    for row in doubled if rising else reversed(doubled):
        nights.setdefault((groups[row], (local[row] + 12 * HOUR) // (24 * HOUR)), []).append(row)
    second: dict[int, bool] = {}
    for rows in nights.values():
        times = [local[row] for row in rows]
        counts, back = Counter(times), [i for i in range(1, len(rows)) if times[i] <= times[i - 1]]
        if len(back) == 1:
            second |= {row: i >= back[0] for i, row in enumerate(rows)}
        else:  # sorted by local time, so the two passes are mixed
            seen = set()
            for row, time in zip(rows, times, strict=True):
                if counts[time] == 2:
                    second[row] = time in seen
                seen.add(time)
    return second
