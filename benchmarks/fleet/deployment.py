"""The product's own processes, embedded or on Kafka, and what can be seen of them from outside."""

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


def memory(pid: int, children: bool = True) -> int:
    """Resident bytes of a process and all that it started."""
    with suppress(OSError, TypeError):
        own = 1024 * int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
        listed = " ".join(f.read_text() for f in Path(f"/proc/{pid}/task").glob("*/children"))
        return own + sum(memory(int(child)) for child in listed.split() if children)
    return 0


def size(folder: Path) -> int:
    return sum(512 * file.stat().st_blocks for file in folder.rglob("*") if file.is_file())


class Deployment:
    def __init__(self, config: Path, data: Path, broker_pid: int | None) -> None:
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
        return subprocess.Popen(command, stdout=sys.stderr)

    def _watch(self, broker_pid: int | None) -> None:
        while not self._closed.wait(1):
            pids = filter(None, [broker_pid, *(process.pid for process in self.processes)])
            self.peak = max(self.peak, sum(map(memory, pids)))

    def get(self, number: int, path: str) -> httpx.Response:
        return self.http.get(f"http://127.0.0.1:{self.ports[number]}{path}")

    def await_ready(self) -> None:
        for number in range(len(self.ports)):
            eventually(lambda n=number: self.get(n, "/readyz").is_success, 300)

    def await_rest(self) -> None:
        """Until the processes have had little to do for some seconds."""

        def used() -> int:
            stats = (
                Path(f"/proc/{p.pid}/stat").read_text().rpartition(")")[2].split()
                for p in self.processes
            )
            return sum(int(own[11]) + int(own[12]) for own in stats)

        while True:
            before = used()
            time.sleep(3)
            if used() - before < 150:  # hundredths of a second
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
