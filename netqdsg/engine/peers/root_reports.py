"""Under `tree`, the root alone knows how far the fit is, and all nodes end at its point.

The leading peer is that root, so its own messages stand for the others'. They send no reports, and
at the end only their counts, from whichever round they are in. To halt the root halts them all.
While the fit runs, the links then carry no control.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from netqdsg.engine.peers.merging import Answer
from netqdsg.protocol import messages as m
from netqdsg.store.history import TIMING_COLUMNS


class BelowTheRoot:
    """What any other node makes of its orders and answers, for one epoch."""

    def __init__(self) -> None:
        self._last: m.Save | None = None

    def order(self, save: m.Save) -> m.Save:
        """The last request is for round 0, which the node answers with the round that it is in."""
        self._last = None if save.whole else save
        return save if save.whole else replace(save, round=0)

    def next_order(self, answer: Any) -> m.Save | None:
        if self._last and isinstance(answer, m.Missed):
            return replace(self._last, round=answer.reached)
        return None

    def answer(self, message: Any) -> Any:
        """What it sends in the place of this, if anything."""
        if not isinstance(message, m.Saved):
            return None if isinstance(message, m.Report | m.Ready) else message
        if self._last and message.final:
            none = np.zeros((1, 0))
            message = replace(_with_estimates(message, none, none), round=self._last.round)
        return replace(message, timings=[])


class AtTheRoot:
    """For one epoch, which starts at `first_round`. The `root` is one of this many `nodes`."""

    def __init__(self, root: int, nodes: int, first_round: int) -> None:
        self._root, self._all, self._told = root, set(range(nodes)), first_round
        self._save: m.Save | None = None
        """The request that is still open."""
        self._timings: list[int] = []
        self._reports: list[m.Report] = []

    def order(self, save: m.Save) -> m.Save:
        self._save = save
        return save

    def own(self, message: Any) -> list[list[Answer]] | None:
        """Takes each of the root's messages. For one that stands for all, returns what follows."""
        if isinstance(message, m.Ready | m.Reached):
            return [[(self._all, message)]]
        if isinstance(message, m.Report | m.Saved):
            self._timings += message.timings
        if not isinstance(message, m.Report):
            return None
        self._reports.append(message)
        return self._due_reports()

    def completed(self, group: list[Answer]) -> list[list[Answer]]:
        """What the coordinator is given for a group that has come up the tree."""
        first, save = group[0][1], self._save
        if isinstance(first, m.Missed) and save and not save.final and first.round == save.round:
            self._save = None
            return [group, *self._due_reports()]
        if not isinstance(first, m.Saved):
            return [group]
        own = next((saved.snapshot for nodes, saved in group if self._root in nodes), None)
        if not (own and save and (first.round, first.final) == (save.round, save.final)):
            return []  # The request was given up.
        if not save.whole:
            x = own.state.arrays["x"]
            group = [(nodes, _with_estimates(saved, x, own.outputs)) for nodes, saved in group]
        timings, self._save = self._timings_until(first.round), None
        group = [(nodes, replace(saved, timings=timings)) for nodes, saved in group]
        return [group, *self._due_reports()]

    def _due_reports(self) -> list[list[Answer]]:
        """A checkpoint must hold the history up to its own round, so later reports wait for it."""
        groups: list[list[Answer]] = []
        while self._reports and not (self._save and self._reports[0].round > self._save.round):
            report = self._reports.pop(0)
            groups.append([(self._all, replace(report, timings=self._timings_until(report.round)))])
        return groups

    def _timings_until(self, round_: int) -> list[int]:
        count, self._told = (round_ - self._told) * len(TIMING_COLUMNS), round_
        timings, self._timings = self._timings[:count], self._timings[count:]
        return timings


def _with_estimates(saved: m.Saved, x: Any, outputs: Any) -> m.Saved:
    state = replace(saved.snapshot.state, arrays=saved.snapshot.state.arrays | {"x": x})
    return replace(saved, snapshot=replace(saved.snapshot, state=state, outputs=outputs))
