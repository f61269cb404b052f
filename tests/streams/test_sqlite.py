import time

import pytest

from sunvane.core.errors import InputError
from sunvane.core.times import DAY
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.topics import OFFICIAL
from sunvane.streams.sqlite import SqliteLog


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
