"""Arguments that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class ClockName(StrEnum):
    wall = "wall"
    data = "data"


ConfigFile = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="A sunvane.toml.", show_default=False)
]
Data = Annotated[Path, typer.Option(help="The folder for the log, the archive and the models.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The port for pages, API and metrics.")]
Address = Annotated[str, typer.Option("--host", help="The address to listen on.")]
NoAuth = Annotated[
    bool, typer.Option("--no-auth", help="Let anyone who can reach --host read and write.")
]
ClockOption = Annotated[
    ClockName,
    typer.Option(help="With 'data', time comes from the input and refits are waited for."),
]

DATA = Path("sunvane-data")
PORT = 8000
LOOPBACK = "127.0.0.1"


def listed(text: str | None) -> list[str] | None:
    """The names in `a,b`."""
    return (
        None
        if text is None
        else list(dict.fromkeys(name.strip() for name in text.split(",") if name.strip()))
    )
