"""The product's own processes, embedded or on Kafka, and what can be seen of them from outside."""

import os
import re
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import httpx

from support.commands import SUNVANE, eventually, free_port

ON_KAFKA = (
    ("gateway",),
    ("ingestion",),
    ("forecasting", "--models", "blend"),
    ("forecasting", "--models", "blend"),
    ("forecasting,archiving,training,verification", "--except", "blend"),
)


def environment(tree: Path) -> dict[str, str]:
    """For running the release in `tree`."""
    paths = os.pathsep.join(str(tree / part) for part in ("shared", "services", "tests"))
    return os.environ | {"PYTHONPATH": paths}


def _family(pid: int) -> list[int]:
    """A process and all that it started."""
    with suppress(OSError):
        listed = " ".join(f.read_text() for f in Path(f"/proc/{pid}/task").glob("*/children"))
        return [pid, *(member for child in listed.split() for member in _family(int(child)))]
    return [pid]


def memory(pid: int, children: bool = True) -> int:
    """Resident bytes of a process and all that it started."""
    total = 0
    for member in _family(pid) if children else [pid]:
        with suppress(OSError, TypeError):
            status = Path(f"/proc/{member}/status").read_text()
            total += 1024 * int(re.search(r"VmRSS:\s*(\d+)", status)[1])
    return total


def size(folder: Path) -> int:
    return sum(512 * file.stat().st_blocks for file in folder.rglob("*") if file.is_file())


class Deployment:
    def __init__(self, tree: Path, config: Path, data: Path, broker_pid: int | None) -> None:
        self._options = {"env": environment(tree), "cwd": config.parent, "stdout": sys.stderr}
        services = [("service", name, config, *more) for name, *more in ON_KAFKA]
        self._commands = [
            (*own, "--data", data) for own in (services if broker_pid else [("run", config)])
        ]
        self.ports = [free_port() for _ in self._commands]
        self.processes = [self._start(n) for n in range(len(self.ports))]
        self.http = httpx.Client(
            base_url=f"http://127.0.0.1:{self.ports[0]}", timeout=300, trust_env=False
        )
        self.peak, self._closed = 0, threading.Event()
        threading.Thread(target=self._watch, args=[broker_pid], daemon=True).start()

    def _start(self, number: int) -> subprocess.Popen:
        command = [*SUNVANE, *map(str, self._commands[number]), "--port", str(self.ports[number])]
        return subprocess.Popen(command, **self._options)

    def _watch(self, broker_pid: int | None) -> None:
        while not self._closed.wait(1):
            pids = filter(None, [broker_pid, *(process.pid for process in self.processes)])
            self.peak = max(self.peak, sum(map(memory, pids)))

    def get(self, number: int, path: str) -> httpx.Response:
        return self.http.get(f"http://127.0.0.1:{self.ports[number]}{path}")

    def is_up(self) -> bool:
        assert all(process.poll() is None for process in self.processes), "a process has ended"
        return True

    def await_ready(self) -> None:
        for number in range(len(self.ports)):
            eventually(lambda n=number: self.is_up() and self.get(n, "/readyz").is_success, 1800)

    def cpu(self) -> float:
        """Seconds that the product's processes have used."""
        ticks = 0
        for pid in (member for process in self.processes for member in _family(process.pid)):
            with suppress(OSError):
                fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
                ticks += int(fields[11]) + int(fields[12])
        return ticks / os.sysconf("SC_CLK_TCK")

    def await_rest(self) -> None:
        """Until the processes have had little to do for some seconds."""
        while True:
            before = self.cpu()
            time.sleep(3)
            if self.cpu() - before < 1.5:
                return

    def crash(self, number: int) -> None:
        """As a supervisor would, start it again at once."""
        self.processes[number].kill()
        self.processes[number].wait()
        self.processes[number] = self._start(number)

    def close(self) -> None:
        self._closed.set()
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            process.wait()
