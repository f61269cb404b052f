"""Polls a weather provider: the newest run first, and then back through those that are lacking."""

import logging
from collections.abc import Sequence

from sunvane.core.errors import InputError
from sunvane.core.times import HOUR, MINUTE, iso
from sunvane.messages.deliveries import FileMark
from sunvane_services.connectors.outlet import Outlet
from sunvane_services.providers.base import FAILURES_FOR_OUTAGE, Provider
from sunvane_services.providers.download import Download, Downloader, digest
from sunvane_services.providers.http import ServiceError
from sunvane_services.providers.state import FeedState, LackingRun, load_state, save_state

logger = logging.getLogger(__name__)

POLL_INTERVAL = 5 * MINUTE
_LONGEST_BACKOFF = HOUR
_BACKOFF_SHARE = 0.1  # of how late a run is, until it is asked for again


class Poller:
    """The sources of one provider, which take turns since they share its quota."""

    def __init__(self, outlet: Outlet, name: str, providers: Sequence[Provider]) -> None:
        self._outlet, self._name = outlet, name
        self._feeds = [_LiveFeed(outlet, provider) for provider in providers]

    def run(self) -> None:
        self._outlet.repeat(self._name, POLL_INTERVAL, self.poll)

    def poll(self) -> str | None:
        """Deliver what can be had. Returns the failures; one source's failure stops no other."""
        states = {feed.name: _polled(feed) for feed in self._feeds}
        degraded = [f"{name}: {why}" for name, state in states.items() if (why := _degraded(state))]
        self._outlet.report_degraded(self._name, "; ".join(degraded) or None)
        failures = [f"{name}: {state.failure}" for name, state in states.items() if state.failure]
        return "; ".join(failures) or None


def _polled(feed: "_LiveFeed") -> FeedState:
    try:
        return feed.poll()
    except InterruptedError:
        raise
    except Exception as error:
        if not isinstance(error, OSError | InputError):
            logger.exception("polling %s failed", feed.name)
        return FeedState(failure=str(error) or type(error).__name__)


def _degraded(state: FeedState) -> str | None:
    """What makes today's forecast worse. A gap before the newest run does not."""
    if state.lacking and (run := state.lacking[0]).issue_time >= (state.newest_run or 0):
        return f"the {iso(run.issue_time)} run is late: {run.reason}"
    return state.warning


class _LiveFeed:
    def __init__(self, outlet: Outlet, provider: Provider) -> None:
        self._outlet, self._provider, self.name = outlet, provider, provider.name
        self._downloader = Downloader(provider, str(outlet.folder))
        self._now = provider.client.timer.now
        self._retry_at: dict[int, float] = {}
        self._server_errors: dict[int, str | None] = {}  # by run, of its last attempt
        self._started = False

    def poll(self) -> FeedState:
        state = load_state(self._outlet.folder, self.name)  # another replica may have led since
        if state.setup != self._downloader.setup:  # a new site needs the newest run too
            first_run = state.first_run and (state.newest_run or state.first_run)
            state = FeedState(
                setup=self._downloader.setup, first_run=first_run, whole_run=state.whole_run
            )
        if not self._started:
            # The log may have been lost or restored. The run's parts are kept, so this is cheap.
            state.delivered.pop(state.newest_run or 0, None)
            self._started = True
        failure = None
        try:
            try:
                self._provider.refresh(self._downloader.cache)
            except ServiceError as error:  # what it got until then is still delivered
                failure = error
            self._catch_up(state)
        except ServiceError as error:
            failure = error
        finally:
            state.failure, state.warning = str(failure) if failure else None, self._provider.warning
            self._save(state)
        return state

    def _save(self, state: FeedState, downloading: int | None = None) -> None:
        state.polled_at, state.downloading = int(self._now()), downloading
        save_state(self._outlet.folder, self.name, state)

    def _catch_up(self, state: FeedState) -> None:
        began, latest = self._now(), self._provider.latest_issue()
        oldest = max(latest - self._provider.source.catch_up, state.first_run or 0)
        issues = self._provider.issue_times(oldest, latest + 1)[::-1]
        state.delivered = {
            issue: sent for issue, sent in state.delivered.items() if issue >= oldest
        }
        state.lacking = [run for run in state.lacking if run.issue_time >= oldest]
        self._retry_at = {issue: at for issue, at in self._retry_at.items() if issue >= oldest}
        self._server_errors = {issue: self._server_errors.get(issue) for issue in issues}
        failures = 0
        for issue in issues:
            if issue < (state.first_run or 0):  # a first start goes back only to a whole run
                break
            if self._now() >= self._retry_at.get(issue, 0) and not self._is_whole(state, issue):
                self._fetch(state, issue)
                failures = failures + 1 if self._server_errors[issue] else 0
                if failures == FAILURES_FOR_OUTAGE:  # they back off, so a later poll gets further
                    break
                if self._now() > began + POLL_INTERVAL:  # a newer run may be waiting by now
                    break
        wanted = [issue for issue in issues if issue >= (state.first_run or 0)]
        unfinished = [issue for issue in wanted if not self._is_whole(state, issue)]
        self._downloader.discard_all_but([*unfinished, state.newest_run or 0])
        errors = [self._server_errors[issue] for issue in issues[:FAILURES_FOR_OUTAGE]]
        if len(errors) == FAILURES_FOR_OUTAGE and all(errors):
            raise ServiceError(f"the newest {len(errors)} runs failed: {errors[0]}")

    def _is_whole(self, state: FeedState, issue: int) -> bool:
        if issue not in state.delivered:
            return False
        if not self._provider.has_past_runs:  # the sites that have this run may change
            return state.delivered[issue] == digest(list(self._provider.parts(issue)))
        return all(run.issue_time != issue for run in state.lacking)

    def _fetch(self, state: FeedState, issue: int) -> None:
        self._save(state, downloading=issue)
        download = self._downloader.download(issue)
        self._server_errors[issue] = download.error if download.server_failed else None
        reason = None if download.complete else download.shortfall
        # A late run is sent in part once it has stopped growing, and again if more of it comes.
        stalled = download.late and download.stored and not download.progressed
        if (download.complete or stalled) and state.delivered.get(issue) != digest(download.stored):
            try:
                self._send(state, download)
            except InputError as error:
                reason = str(error)
        state.lacking = [run for run in state.lacking if run.issue_time != issue]
        if reason and (download.late or download.complete):
            state.lacking.append(LackingRun(issue_time=issue, reason=reason))
            state.lacking.sort(key=lambda run: -run.issue_time)
        if reason and not download.progressed:
            backoff = _BACKOFF_SHARE * (self._now() - self._provider.late_at(issue))
            self._retry_at[issue] = self._now() + min(backoff, _LONGEST_BACKOFF)

    def _send(self, state: FeedState, download: Download) -> None:
        validator = self._outlet.validator()
        self._downloader.take(download, validator)
        # Runs have revision 0, which leaves the higher ones to users. As with a watched file,
        # ingestion gives the next revision to a copy that differs from the one sent before. A
        # repeat of a whole run is not marked so, since it must not replace a user's correction.
        repeat = download.complete and download.issue == state.whole_run
        self._outlet.send(validator, None if repeat else FileMark("", 0))
        state.delivered[download.issue] = digest(download.stored)
        state.newest_run = max(state.newest_run or 0, download.issue)
        if download.issue == state.newest_run:
            state.whole_run = download.issue if download.complete else None
        if download.complete and self._provider.has_past_runs:
            state.first_run = state.first_run or download.issue
