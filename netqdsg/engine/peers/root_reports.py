"""Under `tree`, the root alone knows how far the fit is, and all nodes end at its point.

The leading peer is that root. So the others send no reports and no final estimate, and the leader's
own stand for theirs. While the fit runs, the links then carry no control at all.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from netqdsg.engine.peers.merging import Answer
from netqdsg.protocol import messages as m
from netqdsg.store.history import TIMING_COLUMNS


class RootReports:
    """For one epoch, which starts at `first_round`. The `root` is one of this many `nodes`."""

    def __init__(self, root: int, nodes: int, first_round: int) -> None:
        self._root, self._all, self._told = root, set(range(nodes)), first_round
        self._save: m.Save | None = None
        """The request that is still open."""
        self._timings: list[int] = []
        self._reports: list[m.Report] = []

    def note_request(self, save: m.Save) -> None:
        self._save = save

    def shortened(self, message: Any) -> Any:
        """What another node sends in the place of its message, if anything."""
        if not isinstance(message, m.Saved):
            return None if isinstance(message, m.Report) else message
        if self._save and not self._save.whole:
            message = _with_estimates(message, np.zeros((1, 0)), np.zeros((1, 0)))
        return replace(message, timings=[])

    def note_own(self, message: Any) -> list[list[Answer]] | None:
        """Takes each of the root's messages. For a report, it returns the groups that follow."""
        if isinstance(message, m.Report | m.Saved):
            self._timings += message.timings
        if not isinstance(message, m.Report):
            return None
        self._reports.append(message)
        return self._due_reports()

    def completed(self, group: list[Answer]) -> list[list[Answer]]:
        """What the coordinator is given for a group that has come up the tree."""
        first = group[0][1]
        if isinstance(first, m.Missed) and self._save and not self._save.final:
            self._save = None
            return [group, *self._due_reports()]
        if not isinstance(first, m.Saved):
            return [group]
        own = next((saved.snapshot for nodes, saved in group if self._root in nodes), None)
        save = self._save
        if not (own and save and (first.round, first.final) == (save.round, save.final)):
            return []  # The request was given up.
        if not save.whole:
            group = [
                (x, _with_estimates(saved, own.state.arrays["x"], own.outputs))
                for x, saved in group
            ]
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
