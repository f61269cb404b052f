"""The product as users install it, away from the checkout."""

import subprocess
import sys
from pathlib import Path

import pytest

from support.commands import answer, eventually, serving

pytestmark = pytest.mark.slow
ROOT = Path(__file__).resolve().parents[2]


def uv(*arguments):
    command = [sys.executable, "-m", "uv", "--quiet", "--system-certs", *map(str, arguments)]
    subprocess.run(command, check=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo(tmp_path, source):
    if source == "wheel":
        uv("build", "--wheel", ROOT, "--out-dir", tmp_path)
        [package] = tmp_path.glob("*.whl")
    else:
        package = f"sunvane @ git+{ROOT.as_uri()}"
    uv("venv", "--python", sys.executable, tmp_path / "env")
    pins = ROOT / "requirements.lock"
    uv("pip", "install", "--python", tmp_path / "env", "--constraint", pins, package)
    with serving("demo", command=[tmp_path / "env/bin/sunvane"], cwd=tmp_path) as http:
        eventually(lambda: answer(http, "sites/north-ridge/scores"), 240)
        assert answer(http, "sites")["simulated"]
        assert http.get("/").is_success
        assert http.get("/shared/charts.js").is_success
