"""A node's queues of incoming frames."""

import numpy as np
import pytest

from netqdsg.engine.node.inbox import Inbox, TimetableInbox
from netqdsg.methods.link_method import Links
from netqdsg.methods.timetable import NEVER, Timetable
from netqdsg.protocol.framing import ProtocolError


def test_frames_come_out_by_link_and_in_order():
    inbox = Inbox(2, lambda: 0.0)
    for link, frame in [(1, b"b0"), (1, b"b1"), (0, b"a0")]:
        assert inbox.missing
        inbox.links[link].receive(frame)
    assert (inbox.missing, inbox.take(0), inbox.missing) == (0, [b"a0", b"b0"], 1)
    inbox.links[0].receive(b"a1!")
    assert (inbox.take(1), inbox.missing) == ([b"a1!", b"b1"], 2)
    assert [link.received for link in inbox.links] == [5, 4]


def test_a_neighbour_two_rounds_ahead_is_refused():
    link = Inbox(1, lambda: 0.0).links[0]
    link.receive(b"0")
    link.receive(b"1")
    with pytest.raises(ProtocolError, match="ran ahead"):
        link.receive(b"2")


def test_it_wakes_the_node_once_and_times_each_wait():
    moments, woken = iter([12.0, 15.0]), []
    inbox = Inbox(3, lambda: next(moments))
    inbox.on_complete = lambda: woken.append(inbox.missing)
    inbox.links[0].receive(b"early")
    inbox.waiting_since = 10.0
    inbox.links[2].receive(b"late")
    inbox.links[1].receive(b"later")
    assert woken == [0]
    assert [link.waited for link in inbox.links] == [0, 5, 2]


def timetabled(incoming, outgoing, first_round=0):
    tables = (Timetable(*np.array([each]).T) for each in (outgoing, incoming))
    return TimetableInbox(
        Links(np.array([1]), np.ones(1), *tables, np.zeros(1, bool)), first_round, lambda: 0.0
    )


def test_a_frame_for_a_later_round_waits_for_it():
    inbox = timetabled(incoming=(2, 3), outgoing=(NEVER, 1), first_round=3)
    inbox.links[0].receive(b"five")
    assert [inbox.take(round_) for round_ in range(3, 8)] == [[b""], [b""], [b"five"], [b""], [b""]]
    assert inbox.missing == 1


def test_a_neighbour_cannot_get_past_a_round_in_which_it_needs_our_frame():
    inbox = timetabled(incoming=(0, 1), outgoing=(2, 4))
    for _ in range(3):
        inbox.links[0].receive(b"rounds 0 to 2")
    with pytest.raises(ProtocolError, match="ran ahead"):
        inbox.links[0].receive(b"round 3")
    inbox.note_sent(2)
    inbox.links[0].receive(b"round 3")


def test_a_frame_on_an_unused_link_is_refused():
    with pytest.raises(ProtocolError, match="does not use"):
        timetabled(incoming=(NEVER, 1), outgoing=(0, 1)).links[0].receive(b"?")
