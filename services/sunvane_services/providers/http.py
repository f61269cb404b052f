"""HTTP for providers: retries, quotas, and limits on the size and duration of a reply."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import cached_property
from importlib.metadata import version
from typing import NamedTuple, cast

import httpx
from pyrate_limiter import InMemoryBucket, Rate, RateItem
from tenacity import Retrying, retry_if_exception_type, stop_after_attempt, wait_exponential

from sunvane.core.errors import InputError
from sunvane.core.times import DAY, HOUR, MINUTE, iso

USER_AGENT = f"sunvane/{version('sunvane')}"
ATTEMPTS = 5
MAX_REPLY_BYTES = 64 << 20
MAX_REPLY_SECONDS = 5 * MINUTE
_MAX_PAUSE = 2 * MINUTE  # a longer wait is reported, not slept through


class NotPublishedError(InputError):
    """The service does not have this part of a run: not yet, no longer, or never."""


class RequestFailedError(InputError):
    """The server keeps failing at this request. Only others can tell whether it is an outage."""


class ServiceError(ConnectionError):
    """No request can succeed for now: the service is down, denies access, or its quota is spent."""


class TransientError(Exception):
    """A failure that is worth another attempt at once."""


@dataclass(frozen=True)
class Timer:
    """The clock. `sleep` may raise InterruptedError to stop a download."""

    now: Callable[[], float] = time.time
    sleep: Callable[[float], object] = time.sleep
    waits_for_quota: bool = False  # however long our own count of calls says to wait


class Reply(NamedTuple):
    status: int
    headers: httpx.Headers
    body: bytes

    @property
    def summary(self) -> str:
        """The status and the start of the body, on one line."""
        return " ".join([str(self.status), *self.body[:200].decode(errors="replace").split()])

    def time(self, header: str) -> int | None:
        with suppress(ValueError, OverflowError):
            return int(parsedate_to_datetime(self.headers.get(header, "")).timestamp())
        return None


class HttpClient:
    def __init__(self, quota: Mapping[int, int], timer: Timer) -> None:
        """`quota` is the number of calls allowed within each number of seconds."""
        self.timer = timer
        rates = [Rate(calls, 1000 * seconds) for seconds, calls in quota.items()]
        self._calls = InMemoryBucket(rates) if rates else None
        self._held_until, self._held_because = 0.0, ""

    @cached_property
    def _http(self) -> httpx.Client:
        timeout, headers = httpx.Timeout(60, connect=10), {"User-Agent": USER_AGENT}
        return httpx.Client(timeout=timeout, headers=headers, follow_redirects=True)

    def get(
        self,
        url: str,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        calls: int = 1,
        check: Callable[[Reply], None] = lambda reply: None,
    ) -> Reply:
        """A successful reply, or a 304. `check` sees each reply first, for a service's own errors.

        Raises InputError if only this request failed, and ServiceError if the next would too.
        Messages never hold the query, since it may hold a key.
        """

        def attempt() -> Reply:
            self._wait_for_turn(url, calls)
            check(reply := self._request(url, query, headers or {}))
            self._check_status(url, reply)
            return reply

        try:
            return Retrying(
                retry=retry_if_exception_type((TransientError, httpx.HTTPError)),
                stop=stop_after_attempt(ATTEMPTS),
                wait=wait_exponential(),
                sleep=cast(Callable[[float], None], self.timer.sleep),
                reraise=True,
            )(attempt)
        except (TransientError, httpx.HTTPError) as error:
            cause = error if isinstance(error, TransientError) else type(error).__name__
            unreachable = isinstance(
                error, httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError
            )
            outage = unreachable or self.timer.now() < self._held_until
            message = f"{url} failed {ATTEMPTS} times, last with {cause}"
            raise (ServiceError if outage else RequestFailedError)(message) from None

    def hold(self, seconds: float, reason: str) -> Exception:
        """Send nothing for so long. Returns the error to raise."""
        self._held_until, self._held_because = self.timer.now() + seconds, reason
        return TransientError(reason) if seconds <= _MAX_PAUSE else self._held()

    def _held(self) -> ServiceError:
        return ServiceError(f"{self._held_because}; no request before {iso(int(self._held_until))}")

    def _wait_for_turn(self, url: str, calls: int) -> None:
        wait = max(self._held_until - self.timer.now(), 0)
        if wait > _MAX_PAUSE:
            raise self._held()
        self.timer.sleep(wait)
        while self._calls and calls:
            request = RateItem("", int(1000 * self.timer.now()), calls)
            self._calls.leak(request.timestamp)
            if self._calls.put(request):
                return
            wait = cast(int, self._calls.waiting(request)) / 1000
            if wait < 0:
                raise ServiceError(f"{url}: {calls} calls at once are more than the quota allows")
            if wait > _MAX_PAUSE and not self.timer.waits_for_quota:
                until = iso(int(self.timer.now() + wait))
                raise ServiceError(f"{url}: the free quota is spent until {until}")
            self.timer.sleep(wait + 0.001)

    def _request(
        self, url: str, query: Mapping[str, str] | None, headers: Mapping[str, str]
    ) -> Reply:
        deadline, body = self.timer.now() + MAX_REPLY_SECONDS, bytearray()
        with self._http.stream("GET", url, params=query, headers=headers) as response:
            if "Range" in headers and response.status_code == 200:
                raise RequestFailedError(f"{url}: the server or a proxy does not serve byte ranges")
            for chunk in response.iter_bytes():
                body += chunk
                if len(body) > MAX_REPLY_BYTES:
                    raise InputError(f"{url}: larger than the limit of {MAX_REPLY_BYTES >> 20} MiB")
                if self.timer.now() > deadline:
                    raise TransientError(f"a reply that took over {MAX_REPLY_SECONDS} s")
                self.timer.sleep(0)  # lets a shutdown interrupt
        return Reply(response.status_code, response.headers, bytes(body))

    def retry_after(self, reply: Reply, default: float) -> float:
        """Seconds to wait, as the reply asks, up to a day."""
        header, until = reply.headers.get("retry-after", ""), reply.time("retry-after")
        asked = int(header) if header.isdecimal() else until and until - self.timer.now()
        return default if asked is None else min(asked, DAY)

    def _check_status(self, url: str, reply: Reply) -> None:
        message = f"{url} answered {reply.summary}"
        if reply.status == 429:
            raise self.hold(self.retry_after(reply, MINUTE), message)
        if reply.status in (401, 403):
            raise self.hold(HOUR, message)
        if reply.status >= 500 or reply.status == 408:
            raise TransientError(reply.summary)
        if reply.status in (404, 410, 416):  # 416: the file is shorter than its index says
            raise NotPublishedError(f"{url} answered {reply.status}")
        if reply.status >= 400:
            raise InputError(message)
