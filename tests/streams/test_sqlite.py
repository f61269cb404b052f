import random
import time

import pytest

from sunvane.core.errors import InputError
from sunvane.core.times import DAY
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.topics import OFFICIAL
from sunvane.streams.log import FencedError, LogError
from sunvane.streams.sqlite import SqliteLog
from sunvane.streams.sqlite_member import Share


def test_retention_spares_young_and_unread_messages_and_offsets_go_on(tmp_path):
    log = SqliteLog(tmp_path / "log")
    log.publish([Outgoing(OFFICIAL, "a", b"x")] * 3)
    member = log.join("g", [OFFICIAL])

    def kept_after(days):
        log.trim(DAY, time.time() + days * DAY)
        return [record.offset for record in log.read(OFFICIAL)]

    member.commit([], {}, {(OFFICIAL, 0): 2})
    assert kept_after(0) == [0, 1, 2]
    assert kept_after(2) == [2]
    member.commit([], {}, {(OFFICIAL, 0): 3})
    assert kept_after(2) == []
    log.publish([Outgoing(OFFICIAL, "a", b"x")])
    assert kept_after(0) == [3]


def test_a_later_format_is_refused(tmp_path):
    SqliteLog(tmp_path / "log").db.query("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="later Sunvane"):
        SqliteLog(tmp_path / "log")


def filled(path, count=60):
    """Ten kilobytes a message, so that 13 of them fill a block."""
    log = SqliteLog(path)
    log.publish(
        [Outgoing(OFFICIAL, f"é{n}" if n % 2 else None, b"%9d\n" % n * 1024) for n in range(count)]
    )
    return log, list(log.read(OFFICIAL))


def sealed(log):
    return [position for (position,) in log.db.query("SELECT position FROM blocks")]


def test_sealed_messages_read_as_before_from_any_offset(tmp_path):
    log, records = filled(tmp_path / "log", 52)
    reader = log.read(OFFICIAL)
    first = next(reader)
    log.trim(DAY, time.time())
    assert sealed(log) == [12, 25, 38]  # never the last message
    assert [first, *reader] == records
    for last in range(55):
        assert list(log.read(OFFICIAL, last=last)) == records[max(52 - last, 0) :]
    member = log.join("late", [OFFICIAL])
    assert [record for _ in range(5) for record in member.poll(0)] == records


def test_retention_takes_whole_blocks_and_spares_those_with_an_unread_message(tmp_path):
    log, records = filled(tmp_path / "log")
    log.trim(DAY, time.time())
    member = log.join("g", [OFFICIAL])
    for committed, first_kept in ((12, 0), (20, 13), (55, 55)):
        member.commit([], {}, {(OFFICIAL, 0): committed})
        log.trim(DAY, time.time() + 2 * DAY)
        assert list(log.read(OFFICIAL)) == records[first_kept:]


def test_a_failure_in_mid_seal_loses_nothing(tmp_path):
    log, records = filled(tmp_path / "log")
    log.db.query("CREATE TRIGGER no BEFORE INSERT ON blocks BEGIN SELECT RAISE(FAIL, 'full'); END")
    with pytest.raises(LogError, match="full"):
        log.trim(DAY, time.time())
    assert list(log.read(OFFICIAL)) == records


def test_damage_to_a_block_or_a_compressed_row_is_found(tmp_path):
    log, _ = filled(tmp_path / "log")
    log.join("g", []).commit([], {"a": {"row": (row := b"\x02" + b"1234" * 500)}}, {})
    log.trim(DAY, time.time())
    assert log.table("g").get_many(["a"], "row") == {"a": row}
    log.db.query("UPDATE blocks SET data = substr(data, 1, length(data) - 5)")
    log.db.query("UPDATE state SET value = substr(value, 1, length(value) - 5)")
    with pytest.raises(LogError, match=r"up to offset 12.*restore a backup"):
        list(log.read(OFFICIAL))
    with pytest.raises(ValueError, match="damaged"):
        log.table("g").get("a", "row")


def take(member, limit=None):
    """Handle what one poll gives, or the first of it."""
    records = member.poll(0)[:limit]
    if records:
        member.commit([], {}, {(OFFICIAL, 0): records[-1].offset + 1})
    return [record.offset for record in records]


def test_each_record_is_handled_once_however_the_shares_change(tmp_path):
    path, rng, handled = tmp_path / "log", random.Random(0), []
    log = SqliteLog(path)
    log.publish([Outgoing(OFFICIAL, f"site-{rng.randrange(40)}", b"x") for _ in range(1500)])
    for count in (2, 7, 1, 3, 4):
        for number in range(count):
            member = SqliteLog(path, Share(number, count)).join("g", [OFFICIAL])
            handled += take(member, rng.randrange(90))
    whole = log.join("g", [OFFICIAL])
    log.trim(DAY, time.time() + 2 * DAY)
    assert 0 < len(handled) < 1500
    while offsets := take(whole):
        handled += offsets
    assert sorted(handled) == list(range(1500))
    assert whole.lag() == {OFFICIAL: 0}


def test_a_share_without_records_holds_up_neither_lag_nor_retention(tmp_path):
    members = [SqliteLog(tmp_path / "log", Share(n, 2)).join("g", [OFFICIAL]) for n in range(2)]
    SqliteLog(tmp_path / "log").publish([Outgoing(OFFICIAL, "a", b"x")] * 3)
    owner, other = sorted(members, key=lambda member: not member.owns("a"))
    assert (take(owner), owner.lag()) == ([0, 1, 2], {OFFICIAL: 3})
    assert (take(other), owner.lag()) == ([], {OFFICIAL: 0})


def test_a_worker_that_outlives_its_run_cannot_double_a_record(tmp_path):
    log = SqliteLog(tmp_path / "log")
    log.publish([Outgoing(OFFICIAL, "a", b"x")])
    old, new = (SqliteLog(tmp_path / "log", Share()).join("g", [OFFICIAL]) for _ in range(2))
    assert take(new) == [0]
    with pytest.raises(FencedError):
        take(old)
