"""`sunvane fetch` on a small project, and the runs that it wrote."""

from typer.testing import CliRunner

from sunvane.config import load_config
from sunvane.core.times import DAY, iso, parse_time
from sunvane.ingest.files import read_history
from sunvane.ingest.validation import Validator
from sunvane_services.cli import app
from support.feeds import FARM
from support.fleet import toml

PAST = parse_time("2025-06-01T00:00Z")


def project(folder, sites=(FARM,), **sources):
    tables = {
        f"nwp.{name}": {**table, "history": f"runs/{name}-*"} for name, table in sources.items()
    }
    tables |= {"site": list(sites), "forecast": {"models": ["persistence"]}}
    (path := folder / "sunvane.toml").write_text(toml(tables))
    return path


def fetch(path, start=PAST, end=PAST + 2 * DAY, *more):
    dates = "--from", iso(start), "--to", iso(end)
    return CliRunner().invoke(
        app, ["fetch", str(path), *dates, "--out", str(path.parent / "runs"), *more]
    )


def history(path):
    read_history(config := load_config(path), validator := Validator(config))
    assert validator.refused == []
    return validator.runs
