"""Prints the public surface of whichever Sunvane is on the path, as a list of facts."""

import inspect
import json
import tempfile
from pathlib import Path

import typer

from sunvane import client, config, faust_kit, scores
from sunvane.models import MODELS
from sunvane.streams.sqlite import SqliteLog
from sunvane_services.cli import app
from sunvane_services.hosting.metrics import HELP
from support.fleet import make_config
from support.system import System


def commands(command, path):
    for place, own in enumerate(command.params):
        for name in (*own.opts, *own.secondary_opts):
            where = name if name.startswith("-") else f"argument {place}"
            yield f"{path} {where}: default {own.default!r}, from {own.envvar}"
            yield from [f"needs {path} {where}"] * own.required
    for name, own in getattr(command, "commands", {}).items():
        yield f"{path} {name}"
        yield from commands(own, f"{path} {name}")


def fields(schema, path, sent):
    """A field that users send may not become required, and one that they read may not go."""
    tables = {path: schema} | {
        f"{path} {name}": own
        for key in ("$defs", "definitions", "schemas")
        for name, own in schema.get(key, {}).items()
    }
    for name, table in tables.items():
        for field, own in table.get("properties", {}).items():
            yield f"{name}.{field}"
            yield from (f"{name}.{field} may be {value}" for value in own.get("enum", ()))
        yield from (f"needs {name}.{field}" for field in table.get("required", ()) if sent)


def signature(function, path):
    for place, own in enumerate(inspect.signature(function).parameters.values()):
        where = "by name" if own.kind == own.KEYWORD_ONLY else f"at {place}"
        default = "a function" if inspect.isfunction(own.default) else repr(own.default)
        yield f"{path}({own.name} {where}, default {default})"
        yield from [f"needs {path}({own.name})"] * (own.default is own.empty)


def python():
    named = {f"{m.__name__}.{n}": getattr(m, n) for m in (scores, client) for n in m.__all__}
    for path, own in (
        named | {"load_config": config.load_config, "topic": faust_kit.topic}
    ).items():
        yield path
        members = (
            {f"{path}.{n}": f for n, f in inspect.getmembers(own) if n == "__init__" or n[0] != "_"}
            if inspect.isclass(own)
            else {path: own}
        )
        for name, function in members.items():
            if inspect.isfunction(function):
                yield name
                yield from signature(function, name)


def routes():
    with tempfile.TemporaryDirectory() as folder:
        system = System(make_config(), SqliteLog(Path(folder, "log")), Path(folder))
        described, metrics = system.http.get("/api/v1/openapi.json").json(), system.metrics()
    for path, methods in described["paths"].items():
        for method, own in methods.items():
            yield f"{method} {path}"
            for option in own.get("parameters", ()):
                yield f"{method} {path} {option['name']}: default {option['schema'].get('default')}"
                yield from [f"needs {method} {path} {option['name']}"] * option["required"]
    yield from fields(described["components"], "api", sent=False)
    yield from (
        f"metric {line.split('{')[0].split()[0]}" for line in metrics if line.startswith("sunvane_")
    )


facts = [*commands(typer.main.get_command(app), "sunvane"), *python(), *routes()]
facts += [f"metric {name}" for name in HELP]
facts += fields(config.Config.model_json_schema(), "setting", sent=True)
for name, model in MODELS.items():
    facts += [f"model {name}", *fields(model.model_json_schema(), f"model {name}", sent=True)]
docs = Path(scores.__file__).parents[3] / "docs"  # another test holds these files to the code
for topic, channel in json.loads((docs / "asyncapi.json").read_text())["channels"].items():
    [message] = channel["messages"].values()
    schema = json.loads((docs / message["payload"]["schema"]["$ref"]).read_text())
    facts += [f"topic {topic}", *fields(schema, topic, sent=topic.startswith("raw."))]
print(json.dumps(facts))
