"""`sunvane models`. Each command imports what it needs, so that `--help` stays quick."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane.core.errors import InputError, require_known
from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane.core.site import Site
    from sunvane.messages.http import ModelVersion
    from sunvane_services.hosting.running_models import RunningModels

app = typer.Typer(
    help="Explain, compare and promote the models of a running system, and choose their versions.",
    no_args_is_help=True,
)
AnySite = Annotated[str | None, typer.Argument(help="Default: every site.")]
ModelName = Annotated[str | None, typer.Option(help="Default: the official one.")]
SomeSites = Annotated[
    str | None, typer.Option(metavar="A,B", help="Default: all that the model is for.")
]


@contextmanager
def _opened(config: Path, data: Path | None, kafka: str | None) -> Iterator["RunningModels"]:
    from sunvane.storage.archive import Archive
    from sunvane.storage.model_store import ModelStore
    from sunvane_services.hosting.embedded import open_log
    from sunvane_services.hosting.running_models import RunningModels

    settings, folder = options.load(config, kafka), options.log_folder(data, kafka)
    archive, store = settings.storage.locations(folder or options.DATA)
    with closing(open_log(settings, folder)) as log:
        yield RunningModels(settings, log, Archive(archive), ModelStore(store))


def _trained(system: "RunningModels", site: str, model: str | None) -> list["ModelVersion"]:
    if versions := system.versions(site, model):
        return versions
    raise InputError(f"{site}: that model has not been trained yet")


def _move(system: "RunningModels", site: str, version: "ModelVersion", hold: bool = True) -> None:
    from sunvane.core.times import iso

    system.pin(site, version, hold)
    then = "until `sunvane models unpin`" if hold else "and follows refits again"
    terminal.result(
        f"{site}: {version.model} moves to {version.version}, "
        f"trained until {iso(version.trained_until)}, {then}"
    )


def _sites_for(config: "Config", model: str, names: str | None) -> list["Site"]:
    """The named sites, or else all of the kinds that the model is for."""
    if config.is_pool(model):
        config.check_combined_name()
        kinds: tuple[str, ...] = ("wind", "solar")
    else:
        require_known("model", model, config.model_classes)
        kinds = config.model_classes[model].kinds
    chosen = options.listed(names) or [site.id for site in config.site if site.kind in kinds]
    for name in chosen:
        require_known("site", name, config.sites)
    if not chosen or any(config.sites[name].kind not in kinds for name in chosen):
        raise InputError(f"{model} is only for {' and '.join(kinds)} sites")
    return [config.sites[name] for name in chosen]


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
                version.model + " (official)" * version.official,
                "pinned" if version.pinned else "in use" * version.active,
                version.version[:12],
                iso(version.trained_until),
            )
            for name in ([site] if site else system.config.sites)
            for version in (system.versions(name, model) if model else system.all_versions(name))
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
        if version:
            stored = system.versions(site, model) if model else system.all_versions(site)
            matches = [candidate for candidate in stored if candidate.version.startswith(version)]
        else:
            matches = [candidate for candidate in _trained(system, site, model) if candidate.active]
        if len(matches) != 1:
            raise InputError(
                f"{len(matches)} versions start with {version!r}; see `sunvane models list`"
            )
        _move(system, site, matches[0])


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
        _move(system, site, before)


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
        _move(system, site, _trained(system, site, model)[0], hold=False)


@app.command()
def explain(
    config: options.ConfigFile,
    site: AnySite = None,
    model: ModelName = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Explain one step: a time in it, or a lead such as 6h."),
    ] = None,
    issued: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Of the last forecast issued by then. Default: the newest."
        ),
    ] = None,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """Show what a site's model relies on; or, with --at, what moved one step of a forecast."""
    from sunvane_services.cli.model_explanations import show_fit, show_step

    if issued and not at:
        raise InputError("--issued needs --at, to choose a step of that forecast")
    with _opened(config, data, kafka) as system:
        for name in [site] if site else system.config.sites:
            if at:
                show_step(system, name, model, at, issued)
            else:
                show_fit(system, name, model)


@app.command()
def compare(
    config: options.ConfigFile,
    model: str,
    other: Annotated[str | None, typer.Argument(help="Default: each site's official one.")] = None,
    sites: SomeSites = None,
    start: Annotated[
        str, typer.Option("--from", metavar="DATE", help="The first issue time.")
    ] = "1971-01-01",
    end: Annotated[
        str, typer.Option("--to", metavar="DATE", help="Issued before this.")
    ] = "2199-01-01",
    data: options.Data = options.DATA,
) -> None:
    """Compare two models on the archived steps that both forecast, with a significance test."""
    from sunvane.core.times import parse_time
    from sunvane.storage.archive import Archive
    from sunvane.verification.report import ScoringOptions
    from sunvane_services.cli.model_comparison import show_comparison

    settings, period = options.load(config), (parse_time(start, "UTC"), parse_time(end, "UTC"))
    if other and not settings.is_pool(other):
        require_known(
            "model", other, dict.fromkeys([*settings.model_classes, *settings.verification.vendors])
        )
    archive = Archive(settings.storage.locations(data)[0])
    scoring = ScoringOptions(all_hours=settings.verification.all_hours)
    show_comparison(
        settings, archive, _sites_for(settings, model, sites), model, other, period, scoring
    )


@app.command()
def promote(
    config: options.ConfigFile,
    model: str,
    sites: SomeSites = None,
    force: Annotated[bool, typer.Option("--force", help="Even where it has no fit yet.")] = False,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """Make a model official, by editing CONFIG. A running system takes that in without a restart."""
    from sunvane.config import config_text, parse_config
    from sunvane.storage.folder import Folder
    from sunvane_services.maintenance.promotion import promoted

    settings = options.load(config)
    chosen = _sites_for(settings, model, sites)
    if not (changing := [site for site in chosen if settings.official_of(site) != model]):
        terminal.result(f"{model} is official already")
        return
    if not force:
        with _opened(config, data, kafka) as system:
            reasons = {site.id: system.why_not_ready(site.id, model) for site in changing}
        if problems := [f"  {name}: {reason}" for name, reason in reasons.items() if reason]:
            advice = "Choose other --sites, or add --force to publish fallbacks until it has a fit"
            raise InputError("\n".join([f"{model} is not ready:", *problems[:20], advice]))
    everywhere = not sites and len(chosen) == len(settings.site)
    names = None if everywhere else [site.id for site in changing]
    text = promoted(config_text(config), config, model, names)
    parse_config(text, config)
    config.open("a").close()  # replacing the file would get round its being read-only
    real, mode = config.resolve(), config.stat().st_mode
    Folder(str(real.parent)).write(real.name, text.encode())
    real.chmod(mode)
    for site in changing:
        previous = settings.official_of(site)
        terminal.result(f"{site.id}: {model} replaces {previous}, which keeps running")
    terminal.note(f"{config} is changed. A system that runs on it follows from its next forecast")
