"""The commands that keep running."""

import socket
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from sunvane_services.cli import options, terminal

if TYPE_CHECKING:
    from sunvane.config import Config
    from sunvane_services.hosting.host import Host


def _announce(listener: socket.socket) -> None:
    address, port = listener.getsockname()[:2]
    terminal.note(
        f"Sunvane is at http://{f'[{address}]' if ':' in address else address}:{port}/ (Ctrl-C stops it)",
        "bold",
    )


def _say_what_is_awaited(config: "Config") -> None:
    ways = {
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
    for what, listed in ways.items():
        shown = [*listed[:3], "…", listed[-1]] if len(listed) > 5 else listed
        terminal.note(f"Waiting for {what}: {', '.join(shown)}")


def run(
    config: options.ConfigFile,
    data: options.Data = options.DATA,
    port: options.Port = options.PORT,
    host: options.Address = options.LOOPBACK,
    no_auth: options.NoAuth = False,
    clock: options.ClockOption = options.ClockName.wall,
) -> None:
    """Run every service in one process on your own sites."""
    from sunvane.config import config_text, parse_config
    from sunvane_services.hosting.embedded import embedded
    from sunvane_services.hosting.reloading import Reloader
    from sunvane_services.hosting.server import serve
    from sunvane_services.providers import providers_of

    terminal.plain_logs()
    settings = parse_config(text := config_text(config), config)
    providers_of(settings)  # says at once if one cannot work, not after the history is read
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
        reloader = Reloader(
            services,
            config,
            text,
            lambda new: options.check_exposure(host, no_auth or bool(new.token)),
        )
        reloader.look()
        services.start(share_thread=True)
        services.spawn("configuration", reloader.run)
        _announce(listener)
        _say_what_is_awaited(settings)
        services.spawn("terminal", lambda: _narrate(services, training=loaded is not None))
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
        services.spawn("terminal", lambda: _narrate(services, training=True))
        serve(services, listener)


def _narrate(services: "Host", training: bool) -> None:
    """A bar while the first models train, and then a table of scores now and then."""
    from sunvane.core.times import iso
    from sunvane.messages import Scores
    from sunvane.messages.state import State
    from sunvane_services.gateway import Viewer

    config, rows = services.config, services.log.table(Viewer.group)
    simulated = config.simulated
    views = [State(site, rows) for site in config.sites]
    if training:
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
