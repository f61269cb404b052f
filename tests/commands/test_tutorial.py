import re
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = Path(__file__).resolve().parents[2] / "docs/tutorial.md"


@pytest.mark.slow
def test_the_tutorial_runs_as_a_script_without_warnings(tmp_path):
    script = "\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S))
    (tmp_path / "tutorial.py").write_text(script)
    done = subprocess.run(
        [sys.executable, "tutorial.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    backtested, scored = done.stdout.splitlines()[-2:]
    assert backtested.startswith(("blend is best", "ridge is best"))
    assert scored.startswith("blend is best")
    assert (tmp_path / "report/report.html").exists()
