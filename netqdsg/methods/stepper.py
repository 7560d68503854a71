"""A method's state from round to round and from stage to stage, the same on every runtime."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from netqdsg.arrays import Bools, Floats, Ints, Octets
from netqdsg.errors import InputError
from netqdsg.methods.base import ROW_PREFIX, BaseMethod, State
from netqdsg.methods.collecting import pack_weights
from netqdsg.methods.snapshot import NodeArrays, Snapshot
from netqdsg.methods.stopping import node_residuals
from netqdsg.methods.subclassing import is_built_in
from netqdsg.problem.local import Local
from netqdsg.problem.training import LocalTrainer
from netqdsg.quantize.base import Quantizer

log = logging.getLogger("netqdsg")

JOINING = OWN_WEIGHTS, LINK_WEIGHTS = "joining_weights", "joining_links"
"""Keys in the state that a stage starts from, where a node joins a neural network's training: its
weights; and under `--varying`, for both ends of each of its links, a place and those weights."""


@dataclass(frozen=True, eq=False)
class Change:
    """How a stage's network differs from the one that the nodes' state is from."""

    same_nodes: bool
    """Whether each node still reaches the same others."""
    new_in: Bools
    """For each entry of L: whether the node now hears that neighbour, and did not before."""
    new_out: Bools
    """Whether that neighbour now hears the node, and did not before."""

    def take(self, entries: Ints) -> "Change":
        return Change(self.same_nodes, self.new_in[entries], self.new_out[entries])


def choose_quantizer(method: BaseMethod, kind: type[Quantizer] | None) -> Quantizer:
    """One of the user's `kind`, or else the method's own."""
    return method.make_quantizer(kind) if kind else method.quantizer()


def _warn_if_start_is_ignored(method: BaseMethod, x: Floats) -> None:
    local = method.local
    if is_built_in(type(method)) or not isinstance(local, Local) or 0 not in local.nodes:
        return
    if local.formulation.start is not None and not np.allclose(x, local.first_point()):
        log.warning("The method ignores --start: begin its x at self.local.start().")


class Stepper(ABC):
    """Holds a method's state. Each subclass adds one way to exchange messages.

    Args:
        method: Made for some nodes.
        quantizer: The user's choice, if any.
    """

    biased = False
    """See `RunSpec.biased`."""
    pack_output: Callable[[Floats], Octets] | None = None
    """Under `--collect-bits`, for a final snapshot."""

    def __init__(self, method: BaseMethod, quantizer: type[Quantizer] | None) -> None:
        self.method, self.quantizer = method, choose_quantizer(method, quantizer)
        self.state = self._before = method.start()
        if "x" not in self.state:
            raise InputError("A method's state must hold its iterate as 'x'.")
        _warn_if_start_is_ignored(method, self.state["x"])
        self.round = 0
        """The rounds that are done."""
        self.saturated = self._clamped = 0

    def collect_in(self, bits: int) -> None:
        """Call it before the first round, while the model still has its first weights."""
        self.pack_output = partial(pack_weights, first=self.method.local.first_point(), bits=bits)

    def _end_round(self, state: State) -> None:
        self._before, self.state = self.state, state
        self.round += 1
        self.saturated += self._clamped

    def output(self) -> Floats:
        """Each node's answer so far."""
        return self.method.output(self.state)

    def sample(self) -> Floats:
        """For the curves: each node's output and beside it, if that is no iterate, its x."""
        if type(self.method).output is BaseMethod.output or self.method.outputs_iterate:
            return self.output()
        return np.hstack([self.output(), self.state["x"]])

    def residuals(self, check: int | None = None) -> Floats:
        """Each node's numbers for the stopping rule.

        All nodes must use the same random direction, which the round picks. With no barrier they
        share no round, so the supervisor numbers the `check`.
        """
        number = self.round if check is None else check
        return node_residuals(self.method, self._before, self.state, number, self.biased)

    def snapshot(self, final: bool = False) -> Snapshot:
        """As the last round ended, whether or not the next one's messages have been made.

        The `final` one is the one that a result is made from.
        """
        if final:
            self._before = self.state  # Makes room for the message that carries it.
        outputs = self.pack_output(self.output()) if final and self.pack_output else self.output()
        return Snapshot(self.saved_state(final), self.references(), outputs, self.saturated)

    def saved_state(self, final: bool = False) -> NodeArrays:
        state, local = self.method.to_checkpoint(self.state, final), self.method.local
        if local.shape[0] == 1:
            return NodeArrays.of_one_node(state)
        by_row = [key for key in state if key.startswith(ROW_PREFIX)]
        return NodeArrays(state, dict.fromkeys(by_row, local.row_counts))

    @abstractmethod
    def references(self) -> NodeArrays:
        """As a checkpoint holds them."""

    def restore(
        self, round_: int, state: NodeArrays, references: NodeArrays, change: Change | None
    ) -> list[str]:
        """Goes on from after `round_` rounds. Returns the keys that it had to start afresh."""
        method, missing = self.method, []
        joined, at_links = (state.arrays.get(key, np.zeros(0)) for key in JOINING)
        state = state.only([key for key in state.arrays if key not in JOINING])
        self._restore_references(references)
        if change is None:
            saved = method.from_checkpoint(state.arrays)
            missing = [key for key in self.state if key not in saved]
            self.state = self.state | saved
        else:
            given = {"x": joined.copy()} if len(joined) else {}
            method.local.carried = (state.arrays | given)["x"]
            self.state = method.carry_over(self._completed(state) | given, change.same_nodes)
            method.local.carried = None
        self._before, self.round = self.state, round_
        if len(joined):
            self._join()
        for row in at_links:
            self._start_link(int(row[0]), row[1:])
        return missing

    def _start_link(self, place: int, weights: Floats) -> None:  # noqa: B027
        """Where a link has its own references: starts them from these, as its other end does."""

    def _join(self) -> None:
        """For a node that has just been given its neighbours' weights."""
        assert isinstance(self.method.local, LocalTrainer)
        self.method.local.trainer.catch_up(self.round)

    def _completed(self, state: NodeArrays) -> State:
        """The saved state, with what `start` gives wherever a node has none."""
        method, x = self.method, state.arrays["x"]
        start, has_run = method.start(), ~np.isnan(x).all(axis=1)
        if len(x) == 1:
            saved = method.from_checkpoint(state.arrays) if has_run[0] else {}
            return start | {key: each for key, each in saved.items() if len(each)}
        for key in start.keys() & state.arrays.keys():
            has_rows = has_run & (state.counts_of(key) > 0)
            counts = method.local.row_counts if key.startswith(ROW_PREFIX) else 1
            start[key] = start[key].astype(float)
            start[key][np.repeat(has_rows, counts)] = state.rows_of(key, np.flatnonzero(has_rows))
        return start

    @abstractmethod
    def _restore_references(self, references: NodeArrays) -> None: ...
