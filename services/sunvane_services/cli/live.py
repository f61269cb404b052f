"""The commands that keep running."""

import socket
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane_services.hosting.host import Host


def _announce(listener: socket.socket) -> None:
    address, port = listener.getsockname()[:2]
    terminal.note(
        f"Sunvane is at http://{f'[{address}]' if ':' in address else address}:{port}/ (Ctrl-C stops it)",
        "bold",
    )


def run(
    config: options.ConfigFile,
    data: options.Data = options.DATA,
    port: options.Port = options.PORT,
    host: options.Address = options.LOOPBACK,
    no_auth: options.NoAuth = False,
    clock: options.ClockOption = options.ClockName.wall,
) -> None:
    """Run every service in one process on your own sites."""
    from sunvane.config import load_config
    from sunvane_services.hosting.embedded import embedded
    from sunvane_services.hosting.server import serve

    terminal.plain_logs()
    settings = load_config(config)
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
        services.start(share_thread=True)
        _announce(listener)
        services.spawn("terminal", lambda: _narrate(services))
        serve(services, listener)


def demo(
    port: options.Port = options.PORT,
    host: options.Address = options.LOOPBACK,
    no_auth: options.NoAuth = False,
) -> None:
    """Run every service in one process on a simulated fleet, with a fast clock."""
    from sunvane_services.demo.feed import Feed, demo_config
    from sunvane_services.hosting.embedded import embedded
    from sunvane_services.hosting.server import serve

    terminal.plain_logs()
    config = demo_config()
    with (
        options.listen(host, port, no_auth) as listener,
        tempfile.TemporaryDirectory(prefix="sunvane-demo-") as data,
        embedded(config, Path(data), "data") as services,
    ):
        services.start(share_thread=True)
        services.spawn("feed", lambda: Feed(config).play(services))
        terminal.note("The plants and the weather are simulated. An hour passes each second.")
        terminal.note(
            "old-airfield has a fault for five days: watch its drift alert rise and clear."
        )
        _announce(listener)
        services.spawn("terminal", lambda: _narrate(services))
        serve(services, listener)


def _narrate(services: "Host") -> None:
    """A bar while the first models train, and then a table of scores now and then."""
    from sunvane.messages import Scores
    from sunvane.streams.service import State
    from sunvane.times import iso
    from sunvane_services.gateway import Viewer

    config, rows = services.config, services.log.table(Viewer.group)
    simulated = config.simulated
    views = [State(site, rows) for site in config.sites]
    if simulated or config.history_files():
        with terminal.progress_bars() as bars:
            bar = bars.add_task("Training", total=len(views))
            while not bars.finished and not services.stopping.wait(0.5):
                bars.update(
                    bar,
                    completed=sum("trained_until" in view.get_json("status", {}) for view in views),
                )
    shown: list[Scores] = []
    while not services.stopping.wait(1):
        found = [
            Scores.model_validate_json(value)
            for view in views[:20]
            if (value := view.get("scores"))
        ]
        if found == shown:
            continue
        shown = found
        lines = [
            (
                scores.site,
                config.official_of(config.sites[scores.site]),
                f"{row.n:,}",
                *(
                    f"{value / scores.capacity:.1%}"
                    for value in (row.bias, row.mae, row.rmse, row.crps)
                ),
            )
            for scores in found
            for row in scores.rows
            if (row.model, row.window, row.lead) == ("official", "7d", "all")
        ]
        title = f"{'Simulated, ' if simulated else ''}7 days to {iso(found[0].as_of)}, as shares of capacity"
        terminal.results.print(
            terminal.table(
                title, ("Site", "Official model"), ("Points", "Bias", "MAE", "RMSE", "CRPS"), lines
            ),
            "",
        )
        services.stopping.wait(20 if simulated else 3600)
