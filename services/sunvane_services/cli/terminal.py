"""What commands print. Results go to standard output, and all else to standard error."""

import json
import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column, Table

if TYPE_CHECKING:
    from sunvane.ingest.validation import Refusal

# Users' text is printed as it is, never read as Rich's markup.
results = Console(markup=False, highlight=False, emoji=False)
notes = Console(stderr=True, markup=False, highlight=False, emoji=False)


def printable(text: str) -> str:
    """Replace control characters, which a terminal would interpret, with question marks."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def note(text: str, style: str = "") -> None:
    notes.print(printable(text), style=style, soft_wrap=True)


def result(text: str, style: str = "") -> None:
    results.print(printable(text), style=style, soft_wrap=True)


def fail(text: str) -> None:
    note(f"error: {text}", "red")


def plain_logs() -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def json_logs() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.captureWarnings(True)
    for name in ("sunvane", "sunvane_services"):
        logging.getLogger(name).setLevel(logging.INFO)
    # The client logs each failed connection attempt. What matters reaches the services as errors.
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    logging.getLogger("kafka.coordinator").setLevel(logging.WARNING)
    # While a dead coordinator awaits its successor, it says so hundreds of times a second.
    logging.getLogger("kafka.coordinator").addFilter(
        lambda r: r.levelno == logging.WARNING and "Node Disconnected" not in r.getMessage()
    )
    # Python's helper process for workers would otherwise write a plain warning when we stop.
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"


def progress_bars() -> Progress:
    return Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=notes,
    )


def table(
    title: str, labels: Sequence[str], figures: Sequence[str], rows: Iterable[Sequence[str]]
) -> Table:
    columns = [Column(label, overflow="fold") for label in labels]
    columns += [Column(label, justify="right", no_wrap=True) for label in figures]
    grid = Table(*columns, title=title, title_justify="left", box=None)
    for row in rows:
        grid.add_row(*row)
    return grid


def report_notes(notes: Sequence[str]) -> None:
    """Print what the readers detected and assumed. A note that many files share is shown once."""
    first = {text.partition(": ")[2]: text for text in reversed(notes)}
    for text in list(reversed(first.values()))[:30]:
        note(text, "dim")


def report_refusals(refused: Sequence["Refusal"], kept: str) -> None:
    """Print the first refusal of each kind, and that all of them are in `kept`."""
    if not refused:
        return
    kinds = [re.sub(r"'[^']*'|\d[\d:TZ.+-]*", "", refusal.reason) for refusal in refused]
    note(f"{len(refused):,} rows or runs were refused, and are kept whole in {kept}:", "yellow")
    for kind, count in Counter(kinds).most_common(8):
        first = refused[kinds.index(kind)]
        others = f" (and {count - 1:,} like it)" if count > 1 else ""
        note(f"  {first.origin}: {first.reason}{others}")
