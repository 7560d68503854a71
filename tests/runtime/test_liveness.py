"""Two ends of a link with a delay, on a made-up clock."""

import heapq
import random
from itertools import count

import pytest

from netqdsg.protocol.liveness import Liveness, redial_pause

TIMEOUT = 10.0


def _play(seconds, writes=(), dies_at=None, delay=0.5, tick=0.25):
    """End 0 writes at `writes`, and end 1 may die. Returns the heartbeats, and the first alarm."""
    ends, flying, order, beats = [Liveness(TIMEOUT, 0), Liveness(TIMEOUT, 0)], [], count(), 0
    for step in range(int(seconds / tick)):
        now = step * tick
        while flying and flying[0][0] <= now:
            _, _, to, pause = heapq.heappop(flying)
            ends[to].heard(now) if pause is None else ends[to].heard_heartbeat(now, pause)
        if now in writes:
            ends[0].sent(now)
            heapq.heappush(flying, (now + delay, next(order), 1, None))
        for number, end in enumerate(ends[: 1 if dies_at and now >= dies_at else 2]):
            if end.overdue(now):
                return beats, now
            if pause := end.heartbeat(now):
                beats += 1
                heapq.heappush(flying, (now + delay, next(order), 1 - number, pause))
    return beats, None


def test_an_idle_link_slows_to_a_heartbeat_in_210_seconds():
    beats, alarm = _play(86400, tick=2)
    assert alarm is None
    assert 2 * 86400 / 210 <= beats < 2 * (86400 / 210 + 10)


def test_traffic_stands_in_for_heartbeats():
    assert _play(100, writes=set(range(100))) == (39, None)  # Only those of the silent end.


@pytest.mark.parametrize("seed", range(5))
def test_a_living_end_is_never_overdue(seed):
    draw = random.Random(seed)
    writes = {float(draw.randrange(2000)) for _ in range(12)}
    assert _play(2000, writes, delay=draw.uniform(0, 3))[1] is None


def test_a_write_after_a_long_rest_notices_death_within_the_timeout():
    # At some of these moments, the write crosses a heartbeat that announces a long pause.
    for moment in range(200, 260):
        _, alarm = _play(400, {moment}, dies_at=moment + 2, delay=2, tick=1)
        assert moment < alarm <= moment + 4 + TIMEOUT + 1


def test_death_on_an_idle_link_is_noticed_after_the_announced_pause():
    assert 1000 < _play(2000, dies_at=1000)[1] <= 1000 + 210 + TIMEOUT


def test_dialling_slows_down():
    assert [redial_pause(waited) for waited in (0, 8, 1000)] == [0.05, 2, 30]


def test_our_own_pause_is_not_held_against_the_other_end():
    end = Liveness(TIMEOUT, 0)
    end.excuse(100, 95)
    assert (end.overdue(104), end.overdue(106)) == (False, True)
