"""`sunvane run` and `sunvane demo`: every service, on the embedded log."""

import socket
import tempfile
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane.messages import Scores
    from sunvane_services.hosting.host import Host

_SITES_SHOWN = 20


def _show_address(listener: socket.socket) -> None:
    address, port = listener.getsockname()[:2]
    host = f"[{address}]" if ":" in address else address
    terminal.note(f"Sunvane is at http://{host}:{port}/ (Ctrl-C stops it)", "bold")


def _show_inputs(config: "Config") -> None:
    inputs = {
        "readings": [
            *(pattern for meter in config.meter.values() for pattern in meter.watch),
            *(f"the MQTT topic {meter.mqtt}" for meter in config.meter.values() if meter.mqtt),
            "POST /api/v1/readings",
        ],
        "weather": [
            *(pattern for source in config.nwp.values() for pattern in source.watch),
            *(source.provider for source in config.nwp.values() if source.provider),
            "POST /api/v1/nwp",
        ],
    }
    for stream, channels in inputs.items():
        shown = [*channels[:3], "…", channels[-1]] if len(channels) > 5 else channels
        terminal.note(f"Waiting for {stream}: {', '.join(shown)}")


def run(
    config: options.ConfigFile,
    data: options.Data = options.DATA,
    port: options.Port = options.PORT,
    host: options.Address = options.LOOPBACK,
    no_auth: options.NoAuth = False,
    clock: options.ClockOption = options.ClockName.wall,
    workers: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=64,
            help="Processes that share the sites; 0 does all in one.",
            show_default="one for each 50 sites, up to the cores or 8",
        ),
    ] = None,
) -> None:
    """Run every service on your own sites, with nothing but a folder."""
    from sunvane.config import parse_config
    from sunvane.config.loading import config_files
    from sunvane_services.hosting.embedded import embedded
    from sunvane_services.hosting.reloading import Reloader
    from sunvane_services.hosting.server import serve
    from sunvane_services.hosting.workers import Setup, default_count, supervise
    from sunvane_services.providers import providers_of

    terminal.plain_logs()
    text, sites = files = config_files(config)
    settings = parse_config(text, config, sites)
    providers_of(settings)  # fail on a misconfigured provider now, not after reading the history

    def check_exposure(edited: "Config") -> None:
        options.check_exposure(host, no_auth or bool(edited.token))

    with (
        options.listen(host, port, no_auth or bool(settings.token)) as listener,
        embedded(settings, data, clock.value) as services,
    ):
        with terminal.notes.status("Reading the history"):
            loaded = services.load_history()
        if loaded:
            terminal.report_notes(loaded.notes)
            terminal.note(f"Read {loaded.accepted:,} rows of history")
            terminal.report_refusals(
                loaded.refused, f"the topic {settings.streams.prefix}.rejected"
            )
        reloader = Reloader(services, config, text, check_exposure, sites)
        reloader.look()
        count = default_count(len(settings.site)) if workers is None else workers
        run_workers = partial(supervise, services, Setup(config, files, data, clock.value), count)
        services.start(share_thread=True, workers=run_workers if count else None)
        services.spawn("configuration", reloader.run)
        _show_address(listener)
        _show_inputs(settings)
        services.spawn("terminal", lambda: _show_progress(services, training=loaded is not None))
        serve(services, listener)


def demo(
    port: options.Port = options.PORT,
    host: options.Address = options.LOOPBACK,
    no_auth: options.NoAuth = False,
    pace: Annotated[
        float, typer.Option(min=0.1, max=3600, help="Seconds that a simulated hour takes.")
    ] = 1,
) -> None:
    """Run every service in one process on a simulated fleet, with a fast clock."""
    from sunvane_services.demo.feed import Feed, demo_config
    from sunvane_services.hosting.embedded import embedded
    from sunvane_services.hosting.server import serve

    terminal.plain_logs()
    with (
        options.listen(host, port, no_auth) as listener,
        tempfile.TemporaryDirectory(prefix="sunvane-demo-") as data,
        embedded(demo_config(Path(data, "outbox")), Path(data), "data") as services,
    ):
        services.start(share_thread=True)
        services.spawn("feed", lambda: Feed(services.config).play(services, pace))
        terminal.note(
            f"Plants, weather, prices and trades are simulated. An hour takes {pace:g} s."
        )
        terminal.note(
            "The Desk page follows whole-fleet from its bid to its money, with an outage every third "
            f"day. To work in it yourself, use --pace 60. Its files go to {Path(data, 'outbox')}."
        )
        terminal.note(
            "old-airfield has a fault for five days: watch its drift alert rise and clear."
        )
        _show_address(listener)
        services.spawn("terminal", lambda: _show_progress(services, training=True))
        serve(services, listener)


def _show_progress(services: "Host", training: bool) -> None:
    """Show a progress bar while the first models train, and then the scores periodically."""
    from sunvane.messages import Scores
    from sunvane.messages.state import State
    from sunvane_services.gateway import ViewBuilder

    config, rows = services.config, services.log.table(ViewBuilder.group)
    views = [State(site, rows) for site in config.sites]
    if training:
        with terminal.progress_bars() as bars:
            bar = bars.add_task("Training", total=len(views))
            while not bars.finished and not services.stopping.wait(0.5):
                trained = sum("trained_until" in view.get_json("status", {}) for view in views)
                bars.update(bar, completed=trained)
    shown: list[Scores] = []
    while not services.stopping.wait(1):
        stored = filter(None, (view.get("scores") for view in views[:_SITES_SHOWN]))
        if (newest := list(map(Scores.model_validate_json, stored))) != shown:
            _show_scores(config, shown := newest)
            services.stopping.wait(20 if config.simulated else 3600)


def _show_scores(config: "Config", site_scores: list["Scores"]) -> None:
    from sunvane.core.times import iso

    lines = []
    for scores in site_scores:
        model = config.official_of(config.sites[scores.site])
        for row in scores.rows:
            if (row.model, row.window, row.lead) == ("official", "7d", "all"):
                errors = (row.bias, row.mae, row.rmse, row.crps)
                shares = (f"{error / scores.capacity:.1%}" for error in errors)
                lines.append((scores.site, model, f"{row.n:,}", *shares))
    title = "Simulated, " if config.simulated else ""
    title += f"7 days to {iso(site_scores[0].as_of)}, as shares of capacity"
    figures = ("Points", "Bias", "MAE", "RMSE", "CRPS")
    terminal.results.print(terminal.table(title, ("Site", "Official model"), figures, lines), "")
