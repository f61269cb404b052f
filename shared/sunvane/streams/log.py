"""The interface of a log, in Kafka's terms: partitions, groups, transactions and fencing."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import StateStore

PartitionId = tuple[str, int]
"""A topic and a partition number. Order holds within one of these, and nowhere else."""

Changes = Mapping[str, Mapping[str, bytes | None]]
"""State to write: key, then row name, to the new value or None to delete."""


class Record(NamedTuple):
    topic: str
    partition: int
    offset: int
    key: str | None
    value: bytes
    time: float  # when the log received it
    misplaced: bool = False  # its key belongs to another partition


class LogError(OSError):
    """The log cannot be reached or written. The failed step had no effect and can be retried."""


class FencedError(LogError):
    """Another member took over these partitions, so this one's commit was refused."""


class Consumer(Protocol):
    """One member of a consumer group, with the state of the partitions that it owns."""

    @property
    def rows(self) -> StateStore: ...

    @property
    def generation(self) -> int:
        """Changes when the member goes back to the committed offsets, as after a rebalance.

        Records polled before that, and anything cached from the state, must then be dropped.
        """

    @property
    def ready(self) -> bool:
        """Whether it has joined its group and restored its state."""

    def owns(self, key: str) -> bool:
        """Whether the key's partition is this member's. Any thread may ask."""

    def poll(self, timeout: float, paused: Collection[PartitionId] = ()) -> list[Record]:
        """Committed records after those already returned, waiting up to `timeout` for some."""

    def unread(self) -> set[PartitionId]:
        """The partitions that hold records which `poll` has yet to return."""

    def commit(
        self, outputs: Sequence[Outgoing], changes: Changes, offsets: Mapping[PartitionId, int]
    ) -> None:
        """Write all three or none. An offset is that of the next record to read."""

    def rewind(self) -> None:
        """Go back to the committed offsets and state, after a failure."""

    def lag(self) -> dict[str, int]:
        """Records not yet committed, by topic. Any thread may ask."""

    def close(self) -> None: ...


class Log(Protocol):
    @property
    def ready(self) -> bool:
        """Whether the views from `table` have caught up."""

    def publish(self, messages: Sequence[Outgoing]) -> None:
        """Append all of the messages or none. Any thread may call it."""

    def join(self, group: str, topics: Sequence[str], max_poll_interval: float = 300) -> Consumer:
        """Join a group, which drops a member that does not poll for `max_poll_interval` seconds."""

    def table(self, group: str) -> StateStore:
        """A read-only view of a group's whole state, which follows its commits."""

    def read(self, topic: str, follow: bool = False, last: int | None = None) -> Iterator[Record]:
        """Committed records, outside any group: all, or about the `last` few of each partition."""

    def written(self, topic: str) -> int:
        """A number that grows whenever the topic does; 0 if nothing was ever written to it."""

    def forget(self, group: str) -> None:
        """Delete a stopped group's state and offsets, so that it reads its topics from the start."""

    def close(self) -> None:
        """Close the log and its consumers."""
