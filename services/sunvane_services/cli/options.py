"""Arguments that several commands share."""

import socket
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane.core.addresses import is_loopback
from sunvane.core.errors import InputError

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane.streams.log import Log


class ClockName(StrEnum):
    wall = "wall"
    data = "data"


ConfigFile = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="A sunvane.toml.", show_default=False)
]
Data = Annotated[Path, typer.Option(help="The folder for the log, the archive and the models.")]
LogFolder = Annotated[
    Path | None,
    typer.Option(
        help="The folder of `sunvane run`. Default: sunvane-data if it exists, else Kafka."
    ),
]
Port = Annotated[
    int, typer.Option(min=0, max=65535, envvar="SUNVANE_PORT", help="For pages, API and metrics.")
]
Address = Annotated[
    str, typer.Option("--host", envvar="SUNVANE_HOST", help="The address to listen on.")
]
Servers = Annotated[
    str | None,
    typer.Option("--kafka", envvar="SUNVANE_KAFKA", help="Brokers, in place of kafka.servers."),
]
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
    if text is None:
        return None
    return list(dict.fromkeys(name.strip() for name in text.split(",") if name.strip()))


def log_folder(data: Path | None, servers: str | None) -> Path | None:
    return data or (DATA if DATA.is_dir() and not servers else None)


def load(config: Path, servers: str | None = None) -> "Config":
    from sunvane.config import load_config

    return with_servers(load_config(config), servers)


def with_servers(config: "Config", servers: str | None) -> "Config":
    if servers:
        kafka = config.kafka.model_copy(update={"servers": servers})
        return config.model_copy(update={"kafka": kafka})
    return config


def open_log(config: "Config", data: Path | None, servers: str | None) -> "closing[Log]":
    """The log that `--data` and `--kafka` point to, for a `with` block."""
    from sunvane_services.hosting import embedded

    return closing(embedded.open_log(config, log_folder(data, servers)))


def check_exposure(address: str, open_to_all: bool) -> None:
    if not is_loopback(address) and not open_to_all:
        raise InputError(
            f"anyone who can reach {address} could read and write; "
            "configure a [[token]], or add --no-auth to allow that"
        )


def listen(address: str, port: int, open_to_all: bool) -> socket.socket:
    from sunvane.core.processes import one_thread
    from sunvane_services.hosting import server

    check_exposure(address, open_to_all)
    one_thread()
    return server.listen(address, port)
