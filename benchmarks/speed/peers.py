"""Other tools, each installed in an environment of its own."""

import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from speed.timing import NotRunError


def _uv(failure: str, *arguments: str | Path) -> None:
    command = [sys.executable, "-m", "uv", "--quiet", "--system-certs", *arguments]
    if subprocess.run(command).returncode:
        raise NotRunError(failure)


class Peer(NamedTuple):
    name: str
    requirement: str
    folder: Path
    python_version: str = "{}.{}".format(*sys.version_info)

    def install(self) -> Path:
        """Returns its Python. Installing again takes no time, and completes what was left unfinished."""
        python, version = self.folder / "bin/python", self.python_version
        if not python.exists():
            missing = f"{self.name} needs Python {version}, which uv can neither find nor download"
            _uv(missing, "venv", "--allow-existing", "--python", version, self.folder)
        failure = f"{self.requirement} could not be installed"
        _uv(failure, "pip", "install", "--python", python, self.requirement)
        return python
