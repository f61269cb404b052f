import pytest

from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import StateVersionError
from sunvane.messages.topics import ALERTS, INPUTS
from sunvane.streams.runner import Runner
from sunvane.streams.service import Service
from support.commands import eventually
from support.system import Topics


class Adder(Service):
    group, topics = "adder", (INPUTS,)
    outages = 0

    def handle(self, record, context):
        total = context.get_json("total", 0)
        context.put_json("total", -1000)
        total += int(record.value)
        if total == 3 and self.outages:
            self.outages -= 1
            raise OSError("the store is away")
        context.put_json("total", total)
        context.forward([Outgoing(ALERTS, context.key, b"%d" % total)])
        return True


def totals(log, service, values):
    log.publish([Outgoing(INPUTS, "a", value) for value in values])
    runner = Runner(log, service)
    eventually(lambda: runner.step() and runner.handled == len(values))
    return [int(record.value) for record in log.read(ALERTS)], runner


def test_a_record_that_throws_is_undone_and_rejected_whole(open_log):
    log = open_log()
    assert totals(log, Adder(), [b"1", b"two", b"3"])[0] == [1, 4]
    [rejected] = Topics(log).rejected()
    assert (rejected.payload, rejected.site) == ("two", "a")


def test_an_outage_is_retried_without_loss_or_doubling(open_log):
    service = Adder()
    service.outages = 2
    found, runner = totals(open_log(), service, [b"1", b"2", b"3"])
    assert (found, runner.failures, runner.trouble) == ([1, 3, 6], 2, None)


def test_state_from_a_later_release_stops_the_service(open_log):
    log = open_log()
    member = log.join("adder", [INPUTS])
    eventually(lambda: member.poll(0.1) or member.ready)
    member.commit([], {"a": {"total": b"\x63{}"}}, {})
    member.close()
    with pytest.raises(StateVersionError, match="format 99"):
        totals(log, Adder(), [b"1"])
