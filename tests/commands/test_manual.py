"""The manual's examples work, and its links lead somewhere. Getting started has a test of its own."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

from sunvane.config import Config, load_config
from sunvane.core.times import HOUR, parse_time
from sunvane.ingest.files import InputFile, take
from sunvane.ingest.kinds import stream_of
from sunvane.ingest.validation import Validator
from sunvane_services.cli import app
from support.commands import answer, eventually, program, serving
from support.fleet import WIND, reading, run

ROOT = Path(__file__).resolve().parents[2]
PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(language, page=""):
    found = (text for path, text in PAGES.items() if path.name.endswith(page))
    return [
        block for text in found for block in re.findall(rf"```{language}\n(.*?)```", text, re.S)
    ]


def test_links_lead_to_files_and_headings():
    for path, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (path.parent / name).resolve() if name else path
            assert target.exists(), (path, name)
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.M)
            slugs = [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings]
            assert not anchor or anchor in slugs, (path, name, anchor)


@pytest.mark.parametrize("block", blocks("toml"), ids=lambda block: block.split()[0])
def test_configurations_are_valid(block):
    assert Config.model_validate({"site": [{**WIND, "id": "north-ridge"}], **tomllib.loads(block)})


def test_commands_have_the_arguments_that_are_shown():
    lines = [
        shlex.split(line, comments=True)
        for block in blocks("sh")
        for line in block.splitlines()
        if line.startswith("sunvane ")
    ]
    assert len(lines) > 15
    for _, *words in lines:
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context("sunvane", words)


def test_the_sample_rows_are_accepted():
    block = blocks("toml", "configuration.md")[0]
    config = Config.model_validate(tomllib.loads(block) | {"market": {"m": {"timezone": "UTC"}}})
    for sample in [*blocks("csv", "input.md"), *blocks("csv", "market-input.md")]:
        blob, validator = InputFile("sample", sample.encode()), Validator(config)
        take(validator, stream_of(blob), [blob], None)
        assert (validator.accepted, validator.refused) == (sample.count("\n") - 1, [])


@pytest.mark.slow
def test_the_requests_and_the_python_example_run(tmp_path):
    program("curl")
    [block], path = blocks("toml", "desk.md"), tmp_path / "sunvane.toml"
    path.write_text(f'{block}\n[nwp.gfs]\n[forecast]\nmodels = ["physical"]\n')
    sites, start = load_config(path).site, parse_time("2025-06-01T06:00Z")
    rows = [reading(start + 5 * HOUR, 20, site.id) for site in sites]
    (tmp_path / "readings.csv").write_text(
        "site,interval_end,power\n" + "".join(f"{r['site']},{r['interval_end']},20\n" for r in rows)
    )
    with serving("run", path, "--data", tmp_path / "data", "--clock", "data") as http:
        http.post("/api/v1/nwp", json=[run(site, start) for site in sites])
        http.post("/api/v1/readings", json=rows)
        eventually(lambda: answer(http, "sites/north/day-ahead"))
        script = "".join(blocks("sh", "api.md") + blocks("sh", "desk.md")).replace(
            "curl", "curl -sf"
        )
        for command, text in (
            ("bash", "set -e\n" + script),
            (sys.executable, *blocks("python", "api.md")),
        ):
            here = text.replace("127.0.0.1:8000", f"127.0.0.1:{http.base_url.port}")
            subprocess.run(
                [command, "-c", here],
                cwd=tmp_path,
                env=os.environ | {"no_proxy": "127.0.0.1"},
                check=True,
            )
        assert (tmp_path / "north-ridge_forecast_20250601T100000Z.xlsx").exists()
        eventually(lambda: answer(http, "sites/north/day-ahead")["overrides"])
