"""Turns the steps of nodes that have no barrier into rounds: a round is a step at the mean node."""

from collections.abc import Sequence

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.engine.orders import Report
from netqdsg.plan.stage import Stage
from netqdsg.protocol.messages import Pace, Poll, Polled

# Fast nodes soon have nothing new to tell each other until the slowest has stepped again. So they
# get about this many steps for each of its own, though never fewer than four a second.
_MOST_LEAD, _LONGEST_STEP = 16, 0.25

COUNTS_ONLY = Poll(0, False)


class StepCounter:
    """For one stage. Steps are those of all its nodes together, since it began."""

    def __init__(self, stage: Stage) -> None:
        self._stage, self._nodes = stage, len(stage.present)
        self.round = self._checked = self._sampled = stage.first_round
        self._exchanges, self._counted = 0, np.zeros(4)
        """What has been reported so far: compute, waiting, payload and link bytes."""
        self._shortest_step, self._latest_round = 0.0, 0
        self._paced_at = stage.first_round, 0, 0.0
        """The round, the slowest node's steps and the seconds, when the pace was last set."""

    def steps_until(self, round_: int) -> int:
        return (round_ - self._stage.first_round) * self._nodes

    @property
    def next_poll(self) -> int:
        """The round at which there is next something to judge."""
        stage, next_pacing = self._stage, self._paced_at[0] + 2 * _MOST_LEAD
        next_sample = stage.schedule.next_sample(self._sampled)
        next_check = stage.schedule.next_check(self._checked)
        due = min(next_check, next_sample, next_pacing, stage.spec.rounds)
        return max(due, self.round + 1)

    def poll(self) -> Poll:
        """What to ask for then."""
        round_ = self.next_poll
        check = round_ if round_ >= self._stage.schedule.next_check(self._checked) else 0
        return Poll(check, round_ >= self._stage.schedule.next_sample(self._sampled))

    def report(
        self, answers: Sequence[Polled], order: Ints | slice, seconds: float, at_rest: bool = False
    ) -> Report:
        """Takes the answers to a poll, `seconds` into the stage. `order` sorts their rows by node.

        Residuals and outputs count only if the poll was due, or the nodes are `at_rest`.
        """
        due = self.next_poll
        steps, compute, payload, links = (
            sum(getattr(each, name) for each in answers)
            for name in ("steps", "compute", "payload", "link_bytes")
        )
        compute /= 1e6 * self._nodes
        totals = np.array([compute, seconds - compute, payload, links])
        more = (totals - self._counted).clip(0)
        rounds = max(self._stage.first_round + steps // self._nodes - self.round, 0)
        self.round += rounds
        if self.round:
            self._counted += more
        known = [each.exchanges for each in answers if each.exchanges is not None]
        exchanges = min(known, default=steps // self._nodes) - self._exchanges if rounds else 0
        self._exchanges += exchanges
        residuals, outputs = (
            np.concatenate([getattr(each, name) for each in answers])[order]
            if (at_rest or self.round >= due) and all(getattr(x, name) is not None for x in answers)
            else None
            for name in ("residuals", "outputs")
        )
        self._checked = self._checked if residuals is None else self.round
        self._sampled = self._sampled if outputs is None else self.round
        remainder = None if rounds else _shared_out(more, 1)[0]
        timings = _shared_out(more, max(rounds, 1))[:rounds]
        return Report(timings, residuals, outputs, exchanges=exchanges, remainder=remainder)

    def keep_pace(self, answers: Sequence[Polled], seconds: float) -> None:
        """Sets the pace from the slowest node's latest steps. Call it after `report`."""
        round_, steps, then = self._paced_at
        self._latest_round = max(each.latest_round for each in answers)
        if self.round >= round_ + _MOST_LEAD:
            known = [each.fewest_steps for each in answers if each.fewest_steps is not None]
            fewest = min(known, default=self.round - self._stage.first_round)
            slowest = (seconds - then) / (fewest - steps + 0.5)
            self._shortest_step = min(slowest / _MOST_LEAD, _LONGEST_STEP)
            self._paced_at = self.round, fewest, seconds

    def pace(self, tell_at: int = 0, stop_at: int = 0) -> Pace:
        # Nodes that are only a little behind keep their own count, and so skip no round.
        return Pace(tell_at, stop_at, self._shortest_step, self._latest_round * 19 // 20 - 1)


def _shared_out(totals: Floats, rounds: int) -> Floats:
    """Rows of `TIMING_COLUMNS` that add up to these totals, in whole bytes."""
    rows = np.zeros((rounds, 5))
    rows[:, :2] = totals[:2] / rounds
    rows[:, 3:] = np.diff(np.arange(rounds + 1)[:, None] * totals[2:] // rounds, axis=0)
    return rows
