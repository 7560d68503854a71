"""Both ends of a link must agree on each message's reference, whatever the network does."""

from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from netqdsg.protocol.acked_link import WINDOW, AckedLink
from netqdsg.protocol.framing import ProtocolError


class End:
    """Counts upwards, and sends only the change. So a wrong reference gives a wrong number."""

    def __init__(self):
        self.link, self.value, self.heard = AckedLink(np.zeros(1), np.zeros(1)), 0, [0]

    def send(self):
        if not self.link.window_full:
            self.value += 1000 + self.value % 7
            change = int(self.value - self.link.reference[0])
            self.link.add(change.to_bytes(4) + self.value.to_bytes(4), np.array([self.value]))
        return self.link.body()

    def receive(self, body):
        if self.link.receive(body):
            part, reference = self.link.waiting()
            value = int(reference[0]) + int.from_bytes(part[:4])
            assert value == int.from_bytes(part[4:]) > self.heard[-1]
            self.heard.append(value)
            self.link.take(np.array([value]))


@pytest.mark.parametrize("seed", range(4))
def test_references_agree_through_loss_repeats_reordering_and_wrapped_numbers(seed):
    random, ends, under_way = Random(seed), (End(), End()), []
    for now in range(12_000):
        for sender in (0, 1):
            body = ends[sender].send()
            cut_off = (now // 300 + sender) % 7 == 0
            for _ in range(0 if cut_off else random.choice([0, 1, 1, 2])):
                under_way.append((now + random.expovariate(0.3), 1 - sender, body))
        under_way.sort(reverse=True)
        while under_way and under_way[-1][0] <= now:
            _, receiver, body = under_way.pop()
            ends[receiver].receive(body)
    for end in ends:
        assert end.link.sent > 4096
        assert len(end.heard) > 2000
        assert len(end.link._decoded) + len(end.link._unacked) <= 2 * WINDOW + 1


def test_a_full_window_repeats_its_last_message_until_that_is_acknowledged():
    one, other = End(), End()
    bodies = [one.send() for _ in range(WINDOW + 5)]
    assert len(set(bodies)) == WINDOW
    other.receive(bodies[-1])
    one.receive(other.send())
    assert (one.link.acked, one.link.window_full) == (WINDOW, False)


@given(st.lists(st.binary(min_size=3, max_size=3), max_size=30))
def test_any_header_is_taken_or_refused_and_never_acknowledges_what_was_not_sent(headers):
    end = End()
    end.send()
    for header in headers:
        try:
            if end.link.receive(header):
                end.link.waiting()
        except ProtocolError:
            pass
        assert end.link.acked <= end.link.sent
