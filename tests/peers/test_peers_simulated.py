"""Real peers on a simulated network, which start in any order, die and come back."""

import json
import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from peers_simulation import Trial
from peers_simulation_draw import Fault, Scenario, draw
from peers_simulation_judge import (
    HAD_IT,
    LATE,
    RIGHT,
    SAID_SO,
    SPLIT,
    UNACCEPTABLE,
    judge,
    pooled_fit,
    results_of,
)

DELAY = 0.01


def scenario(walks, on_loss, *faults, both=False):
    """In "abc bd", a names b, and b names c and d."""
    links = [link for walk in walks.split() for link in pairwise(walk)]
    names = sorted(set(walks) - {" "})
    calls = links + [link[::-1] for link in links] * both
    dials = {name: [other for one, other in calls if one == name] for name in names}
    options = {"on_loss": on_loss, "loss": "quadratic", "heartbeat_timeout": 4, "join_timeout": 60}
    delays = dict.fromkeys(map(frozenset, links), DELAY)
    return Scenario(0, names, delays, dials, dict.fromkeys(names, 0.0), options, list(faults))


def in_rounds(kind, victim, away=math.inf):
    return Fault(kind, "rounds", 3 * DELAY, victim, away)


def after_the_result(kind, victim, delay, away):
    return Fault(kind, "end", delay, victim, away, at_result=True)


@pytest.fixture
def play(tmp_path_factory):
    def played(scenario, ending=RIGHT):
        trial = Trial(scenario, tmp_path_factory.mktemp("trial")).play()
        verdict = judge(trial)
        assert ending in (None, verdict.ending), "\n".join([*trial.log, verdict.detail])
        return trial

    return played


def present(trial):
    return {"".join(result["present"]) for result in results_of(trial).values()}


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(each, marks=pytest.mark.slow) for each in range(3, 26))]
)
def test_a_drawn_trial_ends_in_the_right_answer_unless_its_faults_rule_that_out(seed, play):
    trial = play(draw(seed), ending=None)
    verdict = judge(trial)
    assert trial.struck
    assert verdict.ending in (RIGHT, LATE, HAD_IT, SPLIT), "\n".join([*trial.log, verdict.detail])


def test_a_seed_repeats_to_the_byte(play):
    masked = scenario("abca", "wait", in_rounds("host", None, 1))
    masked.options["mask"] = True
    traces = [play(each).network.trace.digest() for each in (masked, masked)]
    assert traces[0] == traces[1]


@pytest.mark.slow
def test_the_pooled_fit_is_that_of_scikit_learn():
    from sklearn.linear_model import LogisticRegression

    chance = np.random.default_rng(0)
    x, labels = chance.normal(size=(60, 2)), chance.integers(0, 2, 60)
    north = np.arange(60) % 2
    rows = list(zip(*x.T, np.array(["east", "north"])[north], labels, strict=True))
    theirs = LogisticRegression(C=0.5, tol=1e-10).fit(np.column_stack([x, north]), labels)
    ours = list(pooled_fit(rows, "logistic", 2.0).coefficients.values())
    assert ours == pytest.approx([*theirs.coef_[0], *theirs.intercept_], abs=1e-6)


def test_the_judge_finds_a_wrong_answer_a_wrong_file_and_a_peer_left_without(play):
    trial = play(scenario("abc", "wait"))
    rows, trial.tables["c"] = trial.tables["c"], [(*x[:3], x[3] + 0.1) for x in trial.tables["c"]]
    assert "a coefficient off" in judge(trial).detail
    trial.tables["c"], path = rows, trial.folder_of("b") / "out" / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"converged": False}))
    assert "model.json" in judge(trial).detail
    process = trial.network.hosts["b"].process
    process.printed = []
    assert judge(trial).ending == UNACCEPTABLE
    process.status, process.error = 1, "--join-timeout"
    assert judge(trial).ending == SAID_SO


def test_a_leader_takes_back_a_neighbour_that_has_started_again(play):
    play(scenario("ab cb", "wait", in_rounds("kill", "a", 1)))


def test_a_call_that_is_closed_at_its_greeting_is_lost_only_once(play):
    # Both ends of each link dial at the same moment, and one of the two calls is closed.
    together = scenario("abca", "wait", both=True)
    play(replace(together, starts={"a": 0, "b": 0, "c": 1.04}))


def test_the_parts_of_a_split_wait_for_the_peer_that_joined_them(play):
    trial = play(scenario("abc", "continue", in_rounds("kill", "b", 12), both=True))
    assert present(trial) == {"abc"}


def test_two_peers_that_are_too_few_to_mask_wait_for_the_third(play):
    masked = scenario("abc", "continue", in_rounds("kill", "c", 2))
    masked.options["mask"] = True
    assert present(play(masked)) == {"abc"}


def test_a_hub_that_comes_back_waits_for_the_peers_that_must_dial_it(play):
    trial = play(scenario("ha hb ch", "continue", in_rounds("kill", "h", 2.2)))
    assert present(trial) == {"abch"}


@pytest.mark.slow
def test_neither_part_of_a_lasting_split_says_converged(play):
    trial = play(scenario("abcdef", "continue", in_rounds("host", "c")), SPLIT)
    assert present(trial) == {"ab", "def"}
    assert {result["status"] for result in results_of(trial).values()} == {"split"}


@pytest.mark.parametrize("away", [1, 5.3])
def test_a_peer_that_the_rest_finished_without_is_given_the_model(away, play):
    trial = play(scenario("abc", "continue", in_rounds("kill", "c", away)))
    assert present(trial) == {"ab"}


def test_a_peer_that_comes_back_after_all_have_left_fails_at_the_timeout(play):
    trial = play(scenario("abc", "continue", in_rounds("kill", "c", 30)), LATE)
    process = trial.network.hosts["c"].process
    assert process.ended - process.started == pytest.approx(60, abs=1)
    assert "1 of 3 peers are linked" in process.error
    assert "If the others have finished" in process.error


@pytest.mark.slow
def test_peers_that_wait_in_vain_name_the_one_that_was_lost(play):
    trial = play(scenario("abc", "wait", in_rounds("kill", "a")), SAID_SO)
    assert "The links to 'a' were lost." in trial.network.hosts["b"].process.error
    assert "check --peers" not in trial.network.hosts["b"].process.error


def test_the_result_gets_past_a_peer_that_dies_as_it_passes_it_on(play):
    # The leader is c. What b sends to a is held up, and lost with b's host.
    cut = after_the_result("cut", "a", 0, 0.1)
    trial = play(scenario("abcde", "wait", cut, Fault("host", "end", 4 * DELAY, "b", 5)))
    assert [each.name for each in results_of(trial)].count("b") == 2


def test_peers_that_have_the_result_do_not_dial_each_other_while_they_wait(play):
    trial = play(scenario("abca", "continue", in_rounds("kill", "c"), both=True))
    assert trial.network.hosts["a"].connections <= 4


@pytest.mark.slow
def test_a_leader_and_its_child_that_die_together_at_the_end_get_the_result_again(play):
    faults = after_the_result("kill", "a", 1e-5, 2), after_the_result("kill", "b", 1e-5, 3)
    assert present(play(scenario("abc", "wait", *faults))) == {"abc"}


@pytest.mark.slow
def test_a_link_that_is_lost_late_in_a_fit_gets_its_time_to_be_made_again(play):
    """Node c is back by way of d before b has heard that it was gone."""
    slow = scenario("abc cd ad", "wait", Fault("host", "rounds", 20, "c", 0.01))
    slow.delays[frozenset("bc")] = 0.3
    slow.options |= {"method": "qdsg", "tol": 0.0, "rounds": 150}
    trial = play(slow, ending=None)
    fits = [line for line in trial.log if "a: Fitting with" in line]
    assert len(fits) > 1
    assert all("on 4 links" in line for line in fits)
