"""`sunvane read`, in the test's own process."""

import io

import pandas as pd
from typer.testing import CliRunner

from sunvane.core.errors import InputError
from sunvane_services.cli import app


def read(*files, partly=False, **options):
    """The output by time. Its `attrs["said"]` is what went to standard error.

    With `partly`, some rows must be reported as bad. Otherwise none may be.
    """
    words = [
        f"--{n.replace('_', '-')}" + ("" if v is True else f"={v}") for n, v in options.items()
    ]
    done = CliRunner().invoke(app, ["read", *map(str, files), *words], catch_exceptions=False)
    if done.exit_code != int(partly) or not done.stdout:
        raise InputError(done.stderr)
    table = pd.read_csv(io.StringIO(done.stdout))
    table = table.set_index("valid_time" if "valid_time" in table else "interval_end")
    table.attrs["said"] = done.stderr
    return table
