"""`sunvane topics`."""

from collections import deque
from contextlib import nullcontext, suppress
from typing import Annotated

import typer

from sunvane_services.cli import options, terminal

app = typer.Typer(help="Set up the topics, and look into them.", no_args_is_help=True)


@app.command()
def create(config: options.ConfigFile, kafka: options.Servers = None) -> None:
    """Create the topics on Kafka, or bring their settings up to date, and list them."""
    from sunvane.core.times import DAY
    from sunvane.streams.kafka.admin import create_topics, topic_settings
    from sunvane.streams.kafka.cluster import Cluster
    from sunvane_services.hosting.host import groups_with_state

    settings = options.load(config, kafka)
    cluster, rows = Cluster(settings), []
    for topic, partitions in create_topics(cluster, groups_with_state(settings)).items():
        retention_ms = topic_settings(settings.streams, topic).get("retention.ms")
        retention = f"{int(retention_ms) / 1000 / DAY:g} d" if retention_ms else "compacted"
        rows.append((cluster.name(topic), str(partitions), retention))
    terminal.results.print(terminal.table("Topics", ("Name",), ("Partitions", "Keeps"), rows))


@app.command("list")
def list_commands(config: options.ConfigFile, kafka: options.Servers = None) -> None:
    """Print the commands that create the topics, for a cluster where Sunvane may not. Needs no broker."""
    import shlex

    from sunvane.messages import topics
    from sunvane.streams.catalogue import ALL_TOPICS
    from sunvane.streams.kafka.admin import topic_settings
    from sunvane_services.hosting.host import groups_with_state

    settings = options.load(config, kafka)
    servers, replication = settings.kafka.servers, settings.kafka.replication
    for topic in (*ALL_TOPICS, *(topics.STATE + group for group in groups_with_state(settings))):
        command = ["kafka-topics.sh", "--bootstrap-server", servers, "--create", "--if-not-exists"]
        command += ["--topic", f"{settings.streams.prefix}.{topic}"]
        command += ["--partitions", str(settings.kafka.partitions)]
        command += ["--replication-factor", str(replication)] if replication else []
        for name, value in topic_settings(settings.streams, topic, replication).items():
            command += ["--config", f"{name}={value}"]
        terminal.result(shlex.join(command))


@app.command()
def tail(
    config: options.ConfigFile,
    topic: Annotated[
        str, typer.Argument(help="With or without the prefix.")
    ] = "forecasts.official",
    last: Annotated[int, typer.Option("--last", "-n", min=0, help="How many to show.")] = 10,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Then wait for more.")] = False,
    data: options.LogFolder = None,
    kafka: options.Servers = None,
) -> None:
    """Print a topic's latest committed messages, one on each line."""
    from sunvane.core.errors import require_known
    from sunvane.streams.catalogue import ALL_TOPICS

    settings = options.load(config, kafka)
    topic = topic.removeprefix(f"{settings.streams.prefix}.")
    require_known("topic", topic, dict.fromkeys(ALL_TOPICS))
    with (
        options.open_log(settings, data, kafka) as log,
        suppress(KeyboardInterrupt, BrokenPipeError),
    ):
        records = sorted(log.read(topic, last=last), key=lambda record: record.time)
        last_offsets = {record.partition: record.offset for record in records}
        for record in deque(records, last):
            _show(record.value)
        for record in log.read(topic, follow=True, last=last) if follow else ():
            if record.offset > last_offsets.get(record.partition, -1):
                _show(record.value)


@app.command()
def reset_view(
    config: options.ConfigFile, data: options.LogFolder = None, kafka: options.Servers = None
) -> None:
    """Make the stopped gateway build its view again from the topics, when it next starts."""
    from sunvane_services.gateway import ViewBuilder
    from sunvane_services.hosting.embedded import locked

    folder = options.log_folder(data, kafka)
    with (
        options.open_log(options.load(config, kafka), data, kafka) as log,
        locked(folder) if folder else nullcontext(),
    ):
        log.forget(ViewBuilder.group)
    terminal.result("The view is empty, and fills again when the gateway starts")


def _show(value: bytes) -> None:
    print(terminal.printable(value.decode(errors="replace").replace("\n", " ")), flush=True)
