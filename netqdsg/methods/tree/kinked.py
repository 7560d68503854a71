"""Each node's part in `tree` under the absolute, quantile and hinge losses."""

import math
import struct

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.methods.base import ROW_PREFIX, Facts, State, Tuning, rounded
from netqdsg.methods.forecast import Forecast, hessian_bytes
from netqdsg.methods.link_method import Links, Message, Raw
from netqdsg.methods.tree import messages
from netqdsg.methods.tree.kinked_root import (
    LEAST_RIDGE,
    KinkedMemory,
    KinkedRoot,
    Trial,
    decode_step,
)
from netqdsg.methods.tree.messages import Order, Up
from netqdsg.methods.tree.method import Tree
from netqdsg.problem.local import Local, LocalRows
from netqdsg.problem.rounded import Point, RoundedRows
from netqdsg.quantize import factor
from netqdsg.quantize.base import Quantizer

_SIZES = struct.Struct("<ff")
_ESTIMATES = ROW_PREFIX + "u"
# Round numbers from `make bench ONLY=seeded_fits`, for the forecast alone.
_USUAL_ITERATIONS, _BYTES_FOR_A_COORDINATE, _HESSIAN_FACTOR = 25, 3, 3


class KinkedTree(Tree):
    """Newton's method on a loss whose kinks are rounded off, over a width that shrinks to 0.

    The few rows nearest their kinks hold almost all the curvature, and they change from step to
    step. So the Hessian goes up in every iteration. Where an order has a spacing under `Tree`, it
    has the trial's width here. An `Up` holds the loss's rise, and the gap in place of the trace.
    """

    local: LocalRows

    def __init__(self, local: Local, tuning: Tuning, links: Links, tolerance: float) -> None:
        super().__init__(local, tuning, links, tolerance)
        self._rows = RoundedRows(self.local)
        self._newton = KinkedRoot(local.formulation, self.parameters, tolerance)

    @classmethod
    def unfit(cls, facts: Facts, tuning: Tuning) -> str | None:
        if tuning.fixed_bits:
            return f"it takes no --bits under the {facts.formulation.model.loss} loss"
        return cls._unfit_for_any_loss(facts)

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        if reason := cls.unfit(facts, tuning):
            raise InputError(f"tree cannot run here, since {reason}: use --method admm.")
        given = tuning.parameters
        if not (0 < given.get("narrowing", 0.5) < 1 and given.get("first_width", 1) > 0):
            raise InputError("Give a --param narrowing between 0 and 1, and a first_width above 0.")
        # Found by trial on seeded problems. Errors as large as a smooth loss allows cost more
        # iterations than they save bits.
        return {
            "first_width": rounded(facts.traits.row_loss),
            "narrowing": 0.2,
            "gradient_error": 0.04,
            "step_error": 0.05,
            "hessian_error": 0.1,
        }

    @classmethod
    def expected_cost(cls, facts: Facts, tuning: Tuning) -> Forecast:
        dimension, links = facts.formulation.dimension, facts.formulation.present - 1
        period, rows = max(2 * facts.tree().height, 1), int(facts.traits.rows.sum())
        hessians = _USUAL_ITERATIONS * links * _HESSIAN_FACTOR * hessian_bytes(dimension, rows)
        payload = _BYTES_FOR_A_COORDINATE * dimension
        return Forecast(_USUAL_ITERATIONS * period, payload, 18, 2 * links / period, hessians)

    def streams(self, quantizer: Quantizer) -> dict[str, Quantizer | Raw]:
        return {"sizes": Raw(_SIZES.size), **super().streams(quantizer)}

    def start(self) -> State:
        return super().start() | {
            # The base's.
            "width": np.full((1, 1), self.parameters["first_width"]),
            # As `decode_step` gave them for the trial.
            "step": np.array([[1.0, LEAST_RIDGE]]),
            # The children's `Trial.cost` and `Trial.size`.
            "sizes": np.zeros((1, 2)),
            _ESTIMATES: np.zeros(len(self.local.owners)),
        }

    def _start_memory(self) -> State:
        blank = KinkedMemory(*np.zeros((3, 0, self._dimension))).to_state()
        return blank if self._parent is None else {key: each[:0] for key, each in blank.items()}

    def _widths(self, state: State) -> Floats:
        """The base's and the trial's."""
        base, asked = state["width"][0, 0], state["order"][0, 1]
        return np.array([base, asked if asked >= messages.FINEST else base])

    def _trial(self, state: State) -> tuple[Point, float, float]:
        old, new = self._widths(state).tolist()
        base = Point(state["base"][0], state[_ESTIMATES], old)
        return self._rows.step(base, state["x"][0], new, state["step"][0, 0])

    def _subtree(self, state: State) -> Trial:
        point, rise, gap = self._trial(state)
        cost, gradient, hessian = self._rows.derivatives(point)
        size = self.local.typical_value(state["x"]) - self.local.formulation.penalty(state["x"])
        below = np.append(state["sums"][0, :2], state["sizes"])
        rise, gap, cost, size = (below + np.array([rise, gap, cost, size[0]])).tolist()
        gradient, hessian = gradient + state["heard"].sum(axis=0), hessian + self._below(state)
        return Trial(rise, gap, cost, size, gradient, hessian)

    def _evaluation_message(self, state: State, order: Order, spacing: float) -> Message:
        found, width = self._subtree(state), self._widths(state)[1]
        formulation = self.local.formulation
        ridge = width * state["step"][0, 1] / np.square(formulation.natural)
        ridge = ridge + formulation.present * formulation.l2
        # Even against the ridge alone, this much noise gains less than the rounding costs.
        spacing = self.parameters["gradient_error"] * math.sqrt(width * ridge.min())
        up = Up(found.rise, found.gap, found.gradient - state["sent"][0], spacing)
        return {
            "sizes": _SIZES.pack(min(found.cost, 1e38), min(found.size, 1e38)),
            "up": up.encode(None),
            "hessian": factor.encode(found.hessian, ridge, self._hessian_error, 1e-14),
        }

    def _hear_children(self, state: State, received: list[Message]) -> None:
        super()._hear_children(state, received)
        sizes = [_SIZES.unpack(bytes(each["sizes"])) for each in received if "sizes" in each]
        state["sizes"] = np.reshape(sizes, (-1, 2)).sum(axis=0, keepdims=True)

    def _decide(self, state: State, round_: int) -> None:
        if self._shares_base(state):
            return
        memory, asked = KinkedMemory.from_state(state), Order(int(state["order"][0, 0]))
        found = self._subtree(state) if Order.EVALUATE in asked else None
        points = state["base"][0], state["x"][0]
        data = self._newton.decide(memory, *points, self._widths(state), found)
        state |= memory.to_state()
        self._send_down(state, round_, data)

    def _obey(self, state: State, data: bytes) -> None:
        if data and Order.ACCEPT in messages.decode_order(data)[0]:
            point = self._trial(state)[0]
            state[_ESTIMATES], state["width"] = point.estimates, np.full((1, 1), point.width)
        super()._obey(state, data)

    def _take_step(self, state: State, step: bytes) -> None:
        x, *told = decode_step(self.local.formulation, state["x"][0], step)
        state["x"], state["step"] = x[None], np.array([told])

    def _verdict(self, state: State) -> tuple[bool, bool, float]:
        memory = KinkedMemory.from_state(state)
        return self._newton.is_done(memory), self._newton.has_failed(memory), memory.error
