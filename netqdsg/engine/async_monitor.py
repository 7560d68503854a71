"""Watches a run that has no barrier, in which a round is one step at the mean node."""

from collections.abc import Sequence

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.engine.monitor import Monitor
from netqdsg.engine.outcome import Hooks
from netqdsg.methods.stopping import next_check
from netqdsg.plan.job import Job
from netqdsg.protocol.messages import Poll, Polled
from netqdsg.store.history import History

# Fast nodes soon have nothing new to tell each other until the slowest has stepped again. So they
# get about this many steps for each of its own, though never fewer than four a second.
_MOST_LEAD, _LONGEST_STEP = 16, 0.25


class AsyncMonitor(Monitor):
    """For one stage. Steps are those of all its nodes together, since it began."""

    def __init__(self, job: Job, history: History, hooks: Hooks) -> None:
        super().__init__(job, history, hooks)
        self._first_round, self._nodes = history.rounds, len(job.present)
        self._sampled, self._exchanges = history.rounds, 0
        self._counted = np.zeros(4)
        """What the history has so far: compute, waiting, payload and link bytes."""
        self.shortest_step = 0.0
        """The least seconds between a node's steps."""
        self._paced_at = history.rounds, 0, 0.0
        """The round, the slowest node's steps and the seconds, when that was last set."""

    def steps_until(self, round_: int) -> int:
        return (round_ - self._first_round) * self._nodes

    def round_after(self, steps: int) -> int:
        return self._first_round + steps // self._nodes

    @property
    def _next_check(self) -> int:
        return next_check(self.history.rule.checked)

    @property
    def _next_sample(self) -> int:
        return self._job.schedule.next_sample(self._sampled)

    @property
    def next_poll(self) -> int:
        """The round at which there is next something to judge."""
        next_pacing = self._paced_at[0] + 2 * _MOST_LEAD
        due = min(self._next_check, self._next_sample, next_pacing, self._job.spec.rounds)
        return max(due, self.history.rounds + 1)

    def poll(self) -> Poll:
        """What to ask for then."""
        round_ = self.next_poll
        return Poll(round_ if round_ >= self._next_check else 0, round_ >= self._next_sample)

    def count(self, answers: Sequence[Polled], seconds: float) -> bool:
        """Adds the steps and bytes of the first `seconds`. Returns whether a poll was due."""
        history, due = self.history, self.next_poll
        steps, compute, payload, links = (
            sum(getattr(each, name) for each in answers)
            for name in ("steps", "compute", "payload", "link_bytes")
        )
        compute /= 1e6 * self._nodes
        totals = np.array([compute, seconds - compute, payload, links])
        more, self._counted = (totals - self._counted).clip(0), np.maximum(totals, self._counted)
        rounds = self.round_after(steps) - history.rounds
        known = [each.exchanges for each in answers if each.exchanges is not None]
        exchanges = min(known, default=steps // self._nodes)
        if rounds > 0:
            history.add_rounds(_shared_out(more, rounds), exchanges - self._exchanges)
            self._exchanges = exchanges
        elif history.rounds:
            history.rows[-1] += _shared_out(more, 1)[0]
        else:
            self._counted -= more
        return history.rounds >= due

    def keep_pace(self, answers: Sequence[Polled], seconds: float) -> None:
        """Sets `shortest_step` from the slowest node's latest steps. Call it after `count`."""
        round_, steps, then = self._paced_at
        if self.history.rounds >= round_ + _MOST_LEAD:
            known = [each.fewest_steps for each in answers if each.fewest_steps is not None]
            fewest = min(known, default=self.history.rounds - self._first_round)
            slowest = (seconds - then) / (fewest - steps + 0.5)
            self.shortest_step = min(slowest / _MOST_LEAD, _LONGEST_STEP)
            self._paced_at = self.history.rounds, fewest, seconds

    def judge(self, answers: Sequence[Polled], order: Ints | slice, control_bytes: int) -> None:
        """Takes the answers to a poll that was due. `order` sorts their rows by node."""
        residuals, outputs = (
            None
            if getattr(answers[0], name) is None
            else np.concatenate([getattr(each, name) for each in answers])[order]
            for name in ("residuals", "outputs")
        )
        if outputs is not None:
            self._sampled = self.history.rounds
        self.observe(self.history.rounds, residuals, outputs, control_bytes)

    @property
    def status(self) -> str | None:
        assert self._job.stage
        over = self.history.exchanges >= self._job.stage.exchanges
        return super().status or ("finished" if over else None)


def _shared_out(totals: Floats, rounds: int) -> Floats:
    """Rows of `TIMING_COLUMNS` that add up to these totals, in whole bytes."""
    rows = np.zeros((rounds, 5))
    rows[:, :2] = totals[:2] / rounds
    rows[:, 3:] = np.diff(np.arange(rounds + 1)[:, None] * totals[2:] // rounds, axis=0)
    return rows
