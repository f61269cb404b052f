"""CSV and its relatives, with any separator."""

import csv
import io
import re

from sunvane.core.errors import InputError
from sunvane.readers.content import decode
from sunvane.readers.sheets import MAX_COLUMNS, SAMPLE_ROWS, Cells, Sheet, SheetRequest

_HEAD_CHARACTERS = 1 << 18
_SEPARATORS = ";\t|,"
_EMPTY = ' ,;|\t\r\n\x1a"'
_IN_QUOTES = re.compile(r'"[^"]*(?:""[^"]*)*"')
_LIKE_DATA = re.compile(r"\d[-./]\d\d?[-./]\d|\d:\d\d|\d{5}")
# Ways to split at spaces: at two or more; at any but those before a time of day or a unit; at any
# but those before a unit.
_GAPS = (
    re.compile(r" {2,}"),
    re.compile(r"(?<! ) ++(?![(\[]|\d\d?:\d\d)"),
    re.compile(r"(?<! ) ++(?![(\[])"),
)


def _split(line: str, separator: str) -> Cells:
    if '"' not in line:
        return line.split(separator)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    # ="007" keeps a spreadsheet from changing a cell.
    return [cell[1:].strip('"') if cell.startswith('="') else cell for cell in cells]


def _closing_line(lines: list[str], start: int) -> int:
    """The line that closes a quote left open. A stray quote never swallows lines of data."""
    for last in range(start + 1, min(start + MAX_COLUMNS, len(lines))):
        if _LIKE_DATA.search(lines[last]):
            break
        if lines[last].count('"') % 2:
            return last
    return start


def _records(text: str) -> dict[int, str]:
    """The lines that hold anything, by number. Those of one quoted cell are joined."""
    stream = io.StringIO(text.replace("\0", ""), newline="")
    lines = [line.lstrip("\ufeff").rstrip("\r\n\x1a") for line in stream]
    records, start = {}, 0
    while start < len(lines):
        line, last = lines[start], start
        if line.count('"') % 2:
            last = _closing_line(lines, start)
            line = " ".join(lines[start : last + 1])
        if line.strip(_EMPTY) and not line.startswith("```"):
            records[start + 1] = line
        start = last + 1
    return records


def _unwrapped(line: str) -> str:
    """A spreadsheet that took a whole line for one cell saves it in quotes."""
    return line[1:-1].replace('""', '"') if _IN_QUOTES.fullmatch(line) else line


def _gap(sample: list[str]) -> re.Pattern[str] | None:
    """The way of splitting at spaces that gives every line as many cells."""
    for gap in _GAPS:
        widths = {len(gap.split(line.strip())) for line in sample if not line.startswith("#")}
        if len(widths) == 1 and 1 < min(widths) <= MAX_COLUMNS:
            return gap
    return None


def read_delimited(data: bytes, request: SheetRequest) -> Sheet:
    """The separator is the one that gives most rows of the expected kind, whatever titles precede them."""
    text = decode(data)
    records = _records(text[:_HEAD_CHARACTERS] if request.head else text)
    open_ended = not text.endswith(("\n", "\r"))
    numbers, lines = list(records), list(records.values())
    sample = [line[:100_000] for line in lines[:SAMPLE_ROWS]]
    if sum(line != _unwrapped(line) for line in sample) > len(sample) / 2:
        lines, sample = list(map(_unwrapped, lines)), list(map(_unwrapped, sample))

    def score(separator: str) -> tuple[int, int]:
        split = [cells for line in sample if len(cells := _split(line, separator)) > 1]
        return sum(map(request.is_expected, split)), len(split)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    separator = max(scores, key=lambda mark: scores[mark][0])
    if not scores[separator][0]:
        separator = max(scores, key=lambda mark: scores[mark][1])
        if scores[separator][1] < len(sample) and (gap := _gap(sample)):
            rows = [gap.split(line.strip(), MAX_COLUMNS) for line in lines]
            return Sheet(rows, numbers, "CSV", " ", open_ended=open_ended)
    for number, line in zip(numbers, lines, strict=True):
        if line.count(separator) >= MAX_COLUMNS:
            raise InputError(f"line {number}: more than the limit of {MAX_COLUMNS} columns")
    rows = [_split(line, separator) for line in lines]
    return Sheet(rows, numbers, "CSV", separator, open_ended=open_ended)
