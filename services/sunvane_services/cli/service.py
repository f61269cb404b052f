"""The commands that run on Kafka."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from sunvane.core.errors import InputError
from sunvane_services.cli import options, terminal

logger = logging.getLogger(__name__)


@contextmanager
def _json_logging() -> Iterator[None]:
    """Log JSON lines, also for the error that ends the process."""
    terminal.json_logs()
    try:
        yield
    except Exception as error:
        expected = isinstance(error, InputError | OSError)
        logger.critical("%s", error, exc_info=not expected)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


def service(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A service, or several as a,b.")],
    config: options.ConfigFile,
    models: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="For forecasting: only these, of those in use."),
    ] = None,
    without: Annotated[
        str | None, typer.Option("--except", metavar="A,B", help="Models that run elsewhere.")
    ] = None,
    shards: Annotated[
        str | None,
        typer.Option(metavar="URL,URL", help="For gateways that share the fleet: all, in order."),
    ] = None,
    shard: Annotated[
        int | None, typer.Option(metavar="N", help="This gateway's place in --shards, from 0.")
    ] = None,
    kafka: options.Servers = None,
    data: options.Data = options.DATA,
    port: options.Port = options.PORT,
    host: options.Address = options.LOOPBACK,
    no_auth: options.NoAuth = False,
    clock: options.ClockOption = options.ClockName.wall,
) -> None:
    """Run one service on Kafka.

    They are ingestion, archiving, training, forecasting, portfolio, desk, verification and gateway.
    """
    from sunvane.config import COMBINED, Config, parse_config
    from sunvane.config.loading import config_files
    from sunvane.core.errors import require_known
    from sunvane.core.processes import lower_priority
    from sunvane.streams.kafka import KafkaLog
    from sunvane_services.gateway import Shard
    from sunvane_services.hosting.host import SERVICES, Host
    from sunvane_services.hosting.reloading import Reloader
    from sunvane_services.hosting.server import serve

    with _json_logging():
        files, names = config_files(config), options.listed(name) or [name]
        settings = options.with_servers(parse_config(files.text, config, files.sites), kafka)
        for service_name in names:
            require_known("service", service_name, dict.fromkeys(SERVICES))
        wanted, elsewhere = options.listed(models), options.listed(without) or []
        for model in (*(wanted or ()), *elsewhere):
            require_known("model", model, dict.fromkeys([*settings.model_classes, COMBINED]))
        if models and "forecasting" not in names:
            raise InputError("--models is for the forecasting service")
        own_shard = None
        if shards is not None or shard is not None:
            if "gateway" not in names:
                raise InputError("--shards and --shard are for the gateway service")
            own_shard = Shard.of(shard, options.listed(shards) or [], settings.kafka.partitions)

        if idle := [model for model in wanted or () if model not in settings.used_models]:
            logger.info("no site uses %s, so that is not run until one does", ", ".join(idle))

        def may_be_open(config: Config) -> bool:
            return no_auth or bool(config.token) or "gateway" not in names

        with options.listen(host, port, may_be_open(settings)) as listener:
            log = KafkaLog(settings, own_shard.partitions if own_shard else None)
            services = Host(settings, log, data, clock.value, names, wanted, without=elsewhere)
            if services.can_wait():  # on a machine that services share, official forecasts go first
                lower_priority(10)
            reloader = Reloader(
                services,
                config,
                files.text,
                lambda new: options.check_exposure(host, may_be_open(new)),
                files.sites,
            )

            def load_history_and_start() -> None:
                # In a thread, so that the health probes are answered while the history loads.
                if "ingestion" in names and (loaded := services.load_history()):
                    logger.info(
                        "history: %d rows, %d refused", loaded.accepted, len(loaded.refused)
                    )
                services.start(share_thread=False)
                reloader.run()

            try:
                logger.info("%s is on port %d", name, listener.getsockname()[1])
                services.spawn("start", load_history_and_start)
                serve(services, listener, own_shard)
            finally:
                services.stop()
            logger.info("%s has stopped", name)


def feed(
    config: options.ConfigFile,
    kafka: options.Servers = None,
    port: options.Port = options.PORT,
    host: options.Address = options.LOOPBACK,
) -> None:
    """Send simulated readings and weather, on a fast clock, to services that run with --clock data."""
    from sunvane.streams.kafka import KafkaLog
    from sunvane_services.demo.feed import Feed
    from sunvane_services.hosting.host import Host
    from sunvane_services.hosting.server import serve

    with _json_logging():
        settings = options.load(config, kafka)
        if not settings.simulated:
            raise InputError(
                f"{config}: simulated data may only go to a fleet with simulated = true"
            )
        with options.listen(host, port, open_to_all=True) as listener:
            feeder = Host(settings, KafkaLog(settings), options.DATA, "data", services=())
            try:
                feeder.spawn("feed", lambda: Feed(settings).play(feeder))
                serve(feeder, listener)
            finally:
                feeder.stop()
