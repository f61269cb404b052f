"""`sunvane models`."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane.messages.http import ModelVersion
    from sunvane.models.forecasting import FittedModel
    from sunvane.storage.model_store import ModelStore
    from sunvane.streams.log import Log

app = typer.Typer(
    help="Look at the models of a running system, and choose their versions.", no_args_is_help=True
)
AnySite = Annotated[str | None, typer.Argument(help="Default: every site.")]
ModelName = Annotated[str | None, typer.Option(help="Default: the official one.")]


class _System(NamedTuple):
    config: "Config"
    log: "Log"
    store: "ModelStore"

    def versions(self, site: str, model: str | None, every: bool = False) -> list["ModelVersion"]:
        """Newest first."""
        from sunvane.core.errors import require_known
        from sunvane.messages.state import State
        from sunvane_services.gateway import Viewer, model_versions

        require_known("site", site, self.config.sites)
        official = self.config.official_of(self.config.sites[site])
        require_known(
            "model",
            model or official,
            dict.fromkeys(self.config.models_of(self.config.sites[site])),
        )
        found = model_versions(State(site, self.log.table(Viewer.group)), official)
        return [own for own in found if own.model == (model or official) or (every and not model)]

    def load(self, version: str) -> "FittedModel":
        from sunvane.engine.model_files import ModelFileError

        try:
            return self.store.load(version)
        except ModelFileError as error:
            raise InputError(str(error)) from None

    def pin(self, site: str, version: "ModelVersion", hold: bool = True) -> None:
        from sunvane.core.times import iso
        from sunvane.messages import topics
        from sunvane.messages.deliveries import Delivery, Pin
        from sunvane.messages.outgoing import Outgoing

        self.load(version.version)
        order = Pin(model=version.model, to=version.version if hold else None)
        delivery = Delivery(site=site, received_at=int(time.time()), pin=order)
        self.log.publish([Outgoing(topics.DELIVERIES, site, delivery.encode())])
        then = "until `sunvane models unpin`" if hold else "and follows refits again"
        terminal.result(
            f"{site}: {version.model} moves to {version.version}, "
            f"trained until {iso(version.trained_until)}, {then}"
        )


@contextmanager
def _opened(config: Path, data: Path | None, kafka: str | None) -> Iterator[_System]:
    from sunvane.storage.model_store import ModelStore
    from sunvane_services.hosting.embedded import open_log, view_of

    settings, folder = options.load(config, kafka), options.log_folder(data, kafka)
    with closing(open_log(settings, folder)) as log:
        view_of(log)
        yield _System(
            settings, log, ModelStore(settings.storage.locations(folder or options.DATA)[1])
        )


def _trained(system: _System, site: str, model: str | None) -> list["ModelVersion"]:
    if found := system.versions(site, model):
        return found
    raise InputError(f"{site}: that model has not been trained yet")


@app.command("list")
def list_versions(
    config: options.ConfigFile,
    site: AnySite = None,
    model: Annotated[str | None, typer.Option(help="Default: all.")] = None,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """List the stored versions, and which are in use."""
    from sunvane.core.times import iso

    with _opened(config, data, kafka) as system:
        rows = [
            (
                name,
                own.model + " (official)" * own.official,
                "pinned" if own.pinned else "in use" * own.active,
                own.version[:12],
                iso(own.trained_until),
            )
            for name in ([site] if site else system.config.sites)
            for own in system.versions(name, model, every=True)
        ]
    terminal.results.print(
        terminal.table("Models", ("Site", "Model", "State"), ("Version", "Trained until"), rows)
    )


@app.command()
def pin(
    config: options.ConfigFile,
    site: str,
    version: Annotated[
        str | None, typer.Argument(help="Its first characters. Default: the one in use.")
    ] = None,
    model: ModelName = None,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """Keep a model at one version. Refits go on, but are not taken into use."""
    with _opened(config, data, kafka) as system:
        stored = (
            system.versions(site, model, every=True) if version else _trained(system, site, model)
        )
        found = [
            own for own in stored if (own.version.startswith(version) if version else own.active)
        ]
        if len(found) != 1:
            raise InputError(
                f"{len(found)} versions start with {version!r}; see `sunvane models list`"
            )
        system.pin(site, found[0])


@app.command()
def rollback(
    config: options.ConfigFile,
    site: str,
    model: ModelName = None,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """Pin the version before the one in use."""
    with _opened(config, data, kafka) as system:
        pairs = pairwise(_trained(system, site, model))
        if not (before := next((older for newer, older in pairs if newer.active), None)):
            raise InputError(f"{site}: no earlier version is stored")
        system.pin(site, before)


@app.command()
def unpin(
    config: options.ConfigFile,
    site: str,
    model: ModelName = None,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """Go to the newest version, and follow refits again."""
    with _opened(config, data, kafka) as system:
        system.pin(site, _trained(system, site, model)[0], hold=False)


@app.command()
def explain(
    config: options.ConfigFile,
    site: AnySite = None,
    model: ModelName = None,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """Show what the model that a site now uses relies on."""
    from sunvane.core.times import iso

    with _opened(config, data, kafka) as system:
        for name in [site] if site else system.config.sites:
            if not (
                used := next((own for own in system.versions(name, model) if own.active), None)
            ):
                terminal.result(f"{name}: that model has not been trained yet")
                continue
            fitted = system.load(used.version)
            terminal.result(
                f"{name}: {used.model} {used.version}, trained until {iso(fitted.trained_until)}",
                "bold",
            )
            if not fitted.ready:
                terminal.result("  It had too little history, and falls back.")
                continue
            weights = fitted.learned.get("source_weights", [1])
            for (source, own), weight in zip(
                (fitted.by_source or {"": fitted.learned}).items(), weights, strict=True
            ):
                if source:
                    terminal.result(f"  From {source}, with a weight of {weight:.2f}:")
                for what, text in system.config.build(used.model).explain(own).items():
                    terminal.result(f"    {what:24}{text}")
