"""Drives a service over a log, so that each record takes effect exactly once."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from threading import Event

from sunvane.messages import Alert, Failure, rejection, topics
from sunvane.messages.context import Context
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import State, StateVersionError
from sunvane.streams import retry
from sunvane.streams.log import Log, PartitionId, Record
from sunvane.streams.service import Gauge, Service

logger = logging.getLogger(__name__)

# A batch is committed once it has taken this long, or its output has this size.
_BATCH_SECONDS = 0.5
_BATCH_BYTES = 16 << 20
_MIN_BACKOFF, _MAX_BACKOFF = 0.25, 15.0  # seconds


class _Batch:
    """Work done and not yet committed."""

    def __init__(self) -> None:
        self.outputs: list[Outgoing] = []
        self.changes: dict[str, dict[str, bytes | None]] = {}
        self.offsets: dict[PartitionId, int] = {}
        self.records = self.size = 0

    def add(self, context: Context) -> None:
        self.outputs += context.outputs
        self.changes.setdefault(context.key, {}).update(context.changes)
        self.size += sum(len(message.value) for message in context.outputs)


class Runner:
    def __init__(
        self,
        log: Log,
        service: Service,
        admit: Callable[[Record], None] = lambda record: None,
        alerting: bool = False,
    ) -> None:
        """`admit` sees each record first, and raises OSError if it must not be handled yet.

        With `alerting`, a record that the service fails on raises an alert.
        """
        self.service, self._admit, self._alerting = service, admit, alerting
        self.member = log.join(
            service.group, [*service.topics, topics.RETRIES], service.max_poll_interval
        )
        # Replaces the service between batches, after a reload. Any thread may set it.
        self.successor: Service | None = None
        self.retired = False
        self.handled = 0
        self.errors = 0  # records that the service raised an exception on
        self.failures = 0  # steps that failed for an outside reason
        self.trouble: str | None = None  # why the last step failed
        self.last_step = 0.0
        self._generation = self.member.generation
        self._buffered: dict[PartitionId, deque[Record]] = {}
        self._deferred: set[PartitionId] = set()
        self._caches: defaultdict[str, dict[str, object]] = defaultdict(dict)
        self._backoff = self._retry_at = 0.0

    def run(self, stop: Event) -> None:
        while not (stop.wait(max(0.0, self._retry_at - time.monotonic())) or self.retired):
            self.step(timeout=0.2)
        if self.retired:
            self.member.close()

    def step(self, timeout: float = 0) -> bool:
        """Handle and commit one batch, and say whether there was one.

        A failure of the log, the disk or a store loses nothing: the batch is dropped
        and read again after a pause.
        """
        self.last_step = time.monotonic()
        if self.last_step < self._retry_at:
            return False
        try:
            if self.trouble:
                self.member.rewind()
            worked = self._step(timeout)
        except OSError as error:
            self.trouble, self.failures = str(error), self.failures + 1
            self._backoff = min(2 * self._backoff or _MIN_BACKOFF, _MAX_BACKOFF)
            self._retry_at = time.monotonic() + self._backoff
            logger.warning("%s: %s; trying again in %g s", self.service.group, error, self._backoff)
            return False
        self.trouble, self._backoff = None, 0
        return worked

    def _step(self, timeout: float) -> bool:
        # 1. Read. Partitions with buffered records are paused, which bounds memory.
        busy = self._buffered.keys() - self._deferred
        self._reset_after_rebalance()
        records = self.member.poll(0 if busy else timeout, paused=set(self._buffered))
        self._reset_after_rebalance()
        for record in records:
            self._buffered.setdefault((record.topic, record.partition), deque()).append(record)
        if successor := self._next_service():
            self.service = successor
            self._caches.clear()

        # 2. Handle, oldest first, against state that shows the batch's own changes.
        batch, deadline = _Batch(), time.monotonic() + _BATCH_SECONDS
        unread = self.member.unread() if self.service.in_order and self._buffered else set()
        while ready := self._ready_partitions(unread):
            partition = min(ready, key=lambda p: (self._buffered[p][0].time, p))
            if self.service.keyed:
                self._admit(self._buffered[partition][0])
            if (
                self._next_service()
            ):  # `admit` may have let the record in for the next service's configuration
                break
            self._handle_next(partition, batch)
            if time.monotonic() > deadline or batch.size > _BATCH_BYTES:
                break
        had_records = bool(batch.changes or batch.offsets)
        keys = dict.fromkeys([*batch.changes, *self.service.due(self.member.rows)])
        for key in filter(self.member.owns, keys):
            self._run_isolated(key, batch, self.service.flush, None)
        if not (had_records or any(batch.changes.values())):
            return False

        # 3. Commit outputs, state and offsets as one.
        self.member.commit(batch.outputs, batch.changes, batch.offsets)
        self.handled += batch.records
        return True

    def _next_service(self) -> Service | None:
        return None if (successor := self.successor) is self.service else successor

    def _ready_partitions(self, unread: set[PartitionId]) -> list[PartitionId]:
        incomplete = {number for _, number in unread - self._buffered.keys()}
        return [p for p in self._buffered.keys() - self._deferred if p[1] not in incomplete]

    def _reset_after_rebalance(self) -> None:
        if self._generation != self.member.generation:
            self._generation = self.member.generation
            self._buffered.clear()
            self._deferred.clear()
            self._caches.clear()

    def _handle_next(self, partition: PartitionId, batch: _Batch) -> None:
        queue = self._buffered[partition]
        key = (queue[0].key or "") if self.service.keyed else ""
        count: int | None
        if partition[0] == topics.RETRIES:
            count = self._retry(key, queue[0], batch)
        else:
            count = self._run_isolated(key, batch, lambda c: self._handle(queue, c), queue[0])
        if not count:
            self._deferred.add(partition)
            return
        self._deferred = {p for p in self._deferred if p[1] != partition[1]}
        for _ in range(count):
            batch.offsets[partition] = queue.popleft().offset + 1
        batch.records += count
        if not queue:
            del self._buffered[partition]

    def _retry(self, key: str, request: Record, batch: _Batch) -> int | None:
        """Handle a record again, if this group failed on it and has not handled it since."""
        try:
            failure, group, record = retry.unwrap(request)
        except (ValueError, KeyError, TypeError):
            logger.warning("%s: a retry request cannot be read", self.service.group)
            return 1

        def handle_again(context: Context) -> bool:
            if self.service.keyed and context.get(f"failed/{failure}") is None:
                return True
            context.retried = True
            if done := record.topic == topics.RETRIES or self.service.handle(record, context):
                self._track_failure(context, failure, None, record.time)
            return done

        return (
            self._run_isolated(key, batch, handle_again, record)
            if group == self.service.group
            else 1
        )

    def _track_failure(
        self, context: Context, failure: str, reason: str | None, time: float
    ) -> None:
        """Note a failed record, or without a `reason` its recovery. The alert lasts while any remain."""
        group = self.service.group
        if self.service.keyed:
            if reason:
                context.put(f"failed/{failure}", b"")
            else:
                context.delete(f"failed/{failure}")
            if self._alerting and (reason or not context.scan("failed/")):
                context.alert("service-failed", group, int(time), reason)
        elif self._alerting:  # a service without state cannot know what it has raised
            state = "raised" if reason else "cleared"
            fields = {"site": "", "name": "service-failed", "subject": group, "time": int(time)}
            alert = Alert.model_validate(fields | {"state": state, "detail": (reason or "")[:2000]})
            context.send(topics.ALERTS, alert)

    def _handle(self, queue: deque[Record], context: Context) -> int:
        """Handle the first record or records, and return how many."""
        if not self.service.keyed:
            return self.service.handle_together(queue, context) or self.service.handle(
                queue[0], context
            )
        if queue[0].misplaced:
            raise ValueError("it has no key, or is not in its key's partition")
        return self.service.handle(queue[0], context)

    def _run_isolated(
        self, key: str, batch: _Batch, work: Callable[[Context], int | None], record: Record | None
    ) -> int | None:
        """Run the service. If it raises, roll back and reject the record, so that other keys go on."""
        context = Context(key, self.member.rows, batch.changes.get(key, {}), self._caches[key])
        try:
            outcome = work(context)
        except (OSError, StateVersionError):
            raise
        except Exception as error:
            origin = f"{record.topic}[{record.partition}]@{record.offset}" if record else "flush"
            logger.exception("%s could not handle %s", self.service.group, origin)
            del self._caches[key]
            self.errors += 1
            context, outcome = Context(key, self.member.rows, batch.changes.get(key, {}), {}), True
            reason = f"{self.service.group} could not handle it: {type(error).__name__}: {error}"
            self._reject(record, origin, reason, context)
        batch.add(context)
        return outcome

    def _reject(self, record: Record | None, origin: str, reason: str, context: Context) -> None:
        """A failed flush is rejected as an empty record. Retrying that record causes another flush."""
        group, site = self.service.group, context.key or None
        if record and record.topic == topics.REJECTED:
            return  # it is on that topic already, and a copy would loop forever
        if record and self.service.keyed and record.misplaced:
            context.reject(record.value, origin, reason)
            return
        record = record or Record(topics.RETRIES, 0, 0, context.key, b"", 0)
        position = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
        failure = Failure.model_validate(
            position | {"group": group, "key": record.key, "received": record.time}
        )
        parts = rejection(record.value, origin, reason, site, "error", failure)
        for part in parts:
            context.send(topics.REJECTED, part)
        self._track_failure(context, parts[0].id, reason, record.time or time.time())
        with suppress(ValueError):  # the record may be what cannot be read
            self.service.failed(record, reason, context)

    def gauges(self, sites: Iterable[str]) -> Iterator[Gauge]:
        """Metrics of those sites whose state this member holds. A damaged row affects only its site."""
        damaged = {"": 0}  # so that the series exists while all is well
        for site in filter(self.member.owns, sites):
            state = State(site, self.member.rows)
            try:
                yield from list(self.service.gauges(state))
                for _, value in state.scan("alert/"):
                    alert = Alert.model_validate_json(value)
                    labels = {
                        "name": alert.name,
                        "subject": alert.subject,
                        "cause": alert.cause or "",
                    }
                    yield Gauge("alert", {"site": site, **labels}, 1)
            except (ValueError, LookupError, TypeError, AttributeError) as error:
                logger.warning(
                    "%s: the state of %r is damaged: %s", self.service.group, site, error
                )
                damaged[site] = 1
        for site, flag in damaged.items():
            yield Gauge("damaged_state", {"site": site, "group": self.service.group}, flag)
