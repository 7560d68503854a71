"""Which periodic checkpoints the supervisor asks for, on a made-up clock."""

from dataclasses import replace

import numpy as np
import pytest
from network_cases import run

from netqdsg.drivers.sim import simulator
from netqdsg.engine import orders
from netqdsg.engine.supervisor import Supervisor

# Up to here, reports are at most 8 rounds apart.
ROUNDS = 256


def _kept(seconds_a_round, hops=1, runtime="tcp", **options):
    """The checkpoints, and the result. `sim` obeys a supervisor that believes in `runtime`."""
    kept, obey = [], simulator.Simulator.obey

    def timed(driver, order):
        if isinstance(order, orders.Keep):
            kept.append(order.checkpoint)
        if isinstance(order, orders.Run):
            return replace(obey(driver, order), now=seconds_a_round * order.progress.rounds)
        answer = obey(driver, order)
        if isinstance(order, orders.Gather):
            believed = replace(answer.job.settings, runtime=runtime)
            return replace(answer, job=replace(answer.job, settings=believed))
        return answer

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simulator.Simulator, "obey", timed)
        patch.setattr(simulator, "Supervisor", lambda job, **_: Supervisor(job, True, False, hops))
        return kept, run("qdsg", topology="ring:6", rounds=ROUNDS, tol=0, **options)


def _gaps(kept):
    return np.diff([each.round for each in kept])


@pytest.mark.parametrize("hops", [1, 2])
def test_checkpoints_wait_until_the_links_have_carried_four_times_their_size(hops):
    kept, result = _kept(1, hops)
    arrays = (*kept[0].state.arrays.values(), *kept[0].references.arrays.values())
    least = 4 * hops * sum(each.nbytes for each in arrays) / (result.bytes.links / ROUNDS)
    assert len(kept) > 1
    assert _gaps(kept) == pytest.approx(least + 10, abs=10)


def test_a_minute_of_work_is_saved_whatever_it_costs():
    gaps = _gaps(_kept(1, hops=1000)[0])
    assert 60 <= gaps.min() <= gaps.max() <= 88


@pytest.mark.parametrize("options", [{"checkpoint_seconds": 5}, {"runtime": "actors"}], ids=str)
def test_none_is_skipped_if_the_user_gave_the_time_or_there_is_no_socket(options):
    assert _gaps(_kept(1, hops=1000, **options)[0]).max() <= 32
