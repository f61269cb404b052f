"""`sunvane models`."""

import time
from contextlib import closing
from typing import Annotated

import typer

from sunvane.errors import InputError
from sunvane_services.cli import options, terminal

app = typer.Typer(help="Look at the models of a running system.", no_args_is_help=True)


@app.command()
def explain(
    config: options.ConfigFile,
    site: Annotated[str | None, typer.Argument(help="Default: every site.")] = None,
    model: Annotated[str | None, typer.Option(help="Default: the official one.")] = None,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """Show what the model that a site now uses relies on."""
    from sunvane.config import require_known
    from sunvane.store import ModelFileError, ModelStore
    from sunvane.streams.service import State
    from sunvane.times import iso
    from sunvane_services.hosting.embedded import open_log
    from sunvane_services.training import Trainer

    settings, folder = options.load(config, kafka), options.log_folder(data, kafka)
    store = ModelStore(settings.storage.locations(folder or options.DATA)[1])
    with closing(open_log(settings, folder)) as log:
        rows, deadline = log.table(Trainer.group), time.monotonic() + 60
        while not log.ready:
            if time.monotonic() > deadline:
                raise InputError("Kafka does not answer; for `sunvane run`, give its --data folder")
            time.sleep(0.1)
        for name in [site] if site else settings.sites:
            require_known("site", name, settings.sites)
            chosen = model or settings.official_of(settings.sites[name])
            require_known("model", chosen, dict.fromkeys(settings.models_of(settings.sites[name])))
            if not (version := State(name, rows).get_json("versions", {}).get(chosen)):
                terminal.result(f"{name}: {chosen} has not been trained yet")
                continue
            try:
                fitted = store.load(version)
            except ModelFileError as error:
                raise InputError(str(error)) from None
            terminal.result(
                f"{name}: {chosen} {version}, trained until {iso(fitted.trained_until)}", "bold"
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
                for what, text in settings.build(chosen).explain(own).items():
                    terminal.result(f"    {what:24}{text}")
