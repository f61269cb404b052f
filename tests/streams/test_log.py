"""What every log must do."""

import pytest

from sunvane.messages.outgoing import Outgoing
from sunvane.messages.topics import ALERTS, INPUTS
from sunvane.streams.log import FencedError
from support.commands import eventually


def message(value, topic=INPUTS, key="a"):
    return Outgoing(topic, key, value)


def take(member, count):
    records = []
    eventually(lambda: records.extend(member.poll(0.1)) or len(records) >= count)
    return records


def after(record):
    return {(record.topic, record.partition): record.offset + 1}


def values(records):
    return [record.value for record in records]


def test_one_keys_messages_keep_their_order(open_log):
    sent = [str(number).encode() for number in range(1200)]
    open_log().publish([message(value) for value in sent])
    assert values(take(open_log().join("g", [INPUTS]), 1200)) == sent
    assert values(open_log().read(INPUTS)) == sent


def test_a_new_member_goes_on_from_the_last_commit_with_its_state(open_log):
    log = open_log()
    log.publish([message(b"1"), message(b"2")])
    member = log.join("g", [INPUTS])
    first, _ = take(member, 2)
    member.commit([], {"a": {"gone": b"x", "kept": b"old"}}, {})
    member.commit([message(b"out", ALERTS)], {"a": {"gone": None, "kept": b"new"}}, after(first))
    assert member.lag()[INPUTS]
    member.close()
    member = open_log().join("g", [INPUTS])
    assert values(take(member, 1)) == [b"2"]
    assert member.rows.scan("a", "", "z") == [("kept", b"new")]
    assert values(log.read(ALERTS)) == [b"out"]
    table = open_log().table("g")
    eventually(lambda: table.get("a", "kept") == b"new")


def test_groups_share_nothing(open_log):
    log = open_log()
    log.publish([message(b"1")])
    one, other = log.join("one", [INPUTS]), log.join("other", [INPUTS])
    one.commit([], {"a": {"row": b"x"}}, after(take(one, 1)[0]))
    assert values(take(other, 1)) == [b"1"]
    assert other.rows.get("a", "row") is None


def test_a_failed_commit_leaves_nothing(open_log):
    log = open_log()
    log.publish([message(b"1")])
    member = log.join("g", [INPUTS])
    [record] = take(member, 1)
    outputs = [message(b"fine", ALERTS), message(b"x" * 2_000_000, ALERTS)]
    with pytest.raises(ValueError, match="larger than"):
        member.commit(outputs, {"a": {"row": b"x"}}, after(record))
    generation = member.generation
    member.rewind()
    assert values(take(member, 1)) == [b"1"]
    assert member.generation != generation
    assert member.rows.get("a", "row") is None
    assert not list(log.read(ALERTS))


def test_a_member_that_was_replaced_cannot_commit(open_log):
    log = open_log()
    log.publish([message(b"1")])
    old = log.join("g", [INPUTS], max_poll_interval=7)
    [record] = take(old, 1)
    new = open_log().join("g", [INPUTS], max_poll_interval=7)
    assert values(take(new, 1)) == [b"1"]
    with pytest.raises(FencedError):
        old.commit([message(b"late", ALERTS)], {}, after(record))
    assert not list(log.read(ALERTS))
    assert new.owns("a")


def test_a_paused_partition_waits(open_log):
    log = open_log()
    log.publish([message(b"1")])
    member = log.join("g", [INPUTS])
    [record] = take(member, 1)
    assert not member.poll(0, paused=list(after(record)))
    log.publish([message(b"2")])
    assert not member.poll(0.5, paused=list(after(record)))
    assert values(take(member, 1)) == [b"2"]


def test_the_last_few_can_be_read(open_log):
    log = open_log()
    log.publish([message(bytes([n])) for n in range(9)])
    assert values(log.read(INPUTS, last=2))[-1] == b"\x08"
    assert b"\0" not in values(log.read(INPUTS, last=2))
