"""What the stand-ins share: a server on 127.0.0.1, a clock, and failures of the network."""

import re
import threading
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import numpy as np

from sunvane_services.providers.http import Timer

CUT = "cut"  # the connection ends in the middle of the body


class Clock:
    """Time that passes only when told to, or when slept through."""

    def __init__(self, now):
        self.now, self.pauses = now, []

    def sleep(self, seconds):
        self.now += seconds
        self.pauses += [seconds] * (seconds > 0)

    def timer(self, **more):
        return Timer(lambda: self.now, self.sleep, **more)


class Asked(NamedTuple):
    path: str
    query: dict
    headers: dict


def http_date(time):
    return formatdate(time, usegmt=True)


def wind(valid, member=0):
    """The speed at 100 m, in m/s. It blows from the west."""
    return 8 + 3 * np.sin(valid / 31_000) + member


class StandIn(ThreadingHTTPServer):
    """A subclass gives `answer(asked)`, which returns a status, a body and headers."""

    def __init__(self, clock):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.clock, self.asked, self.lock = clock, [], threading.Lock()
        self.url = f"http://127.0.0.1:{self.server_port}"
        self._failures = []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that hangs up is no error here."""

    def fail(self, pattern, *failures):
        """The next requests whose path, or `run` in the query, matches get these: statuses, CUT or answers."""
        self._failures.append((pattern, list(failures)))

    def mend(self):
        self._failures.clear()

    def respond(self, asked):
        self.asked.append(asked)
        for pattern, failures in self._failures:
            if failures and re.search(pattern, asked.path + asked.query.get("run", "")):
                failure = failures.pop(0)
                if failure == CUT:
                    status, body, headers = self.answer(asked)
                    return status, body[: len(body) // 2], {**headers, "Content-Length": len(body)}
                return (failure, b"no", {}) if isinstance(failure, int) else failure
        return self.answer(asked)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # connections are kept, as by the real services
    disable_nagle_algorithm = True

    def do_GET(self):
        url = urlsplit(self.path)
        with self.server.lock:
            asked = Asked(url.path, dict(parse_qsl(url.query)), dict(self.headers))
            status, body, headers = self.server.respond(asked)
        self.send_response_only(status)
        usual = {"Date": http_date(self.server.clock.now), "Content-Length": len(body)}
        for name, value in (usual | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)
        self.close_connection = len(body) != (usual | headers)["Content-Length"]

    def log_message(self, *_):
        pass
