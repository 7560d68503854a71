"""Each node's part in `tree`: sums go up, and the root's orders come down."""

import math
from collections.abc import Mapping

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError
from netqdsg.methods.base import ROW_PREFIX, BaseMethod, Facts, State, Tuning
from netqdsg.methods.forecast import Forecast, hessian_bytes
from netqdsg.methods.link_method import LinkMethod, Links, Message, Raw
from netqdsg.methods.registry import import_method
from netqdsg.methods.stopping import STALLED
from netqdsg.methods.subclassing import behaves_as
from netqdsg.methods.timetable import Timetable
from netqdsg.methods.tree import messages
from netqdsg.methods.tree.memory import Memory
from netqdsg.methods.tree.messages import Order, Up
from netqdsg.methods.tree.model import curvature_floor
from netqdsg.methods.tree.root import Evaluation, Root
from netqdsg.methods.tree_links import parent_and_children, up_and_down
from netqdsg.problem.local import Local, LocalRows
from netqdsg.problem.smooth import smooth
from netqdsg.quantize import factor
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.packing import packed_size

# The root then holds several matrices of 200 MB, and an iteration takes about a minute.
_MOST_VARIABLES = 5000
_USUAL_BITS = 10
# Up to this many variables, a vector is smaller than the headers of its packet.
_MOST_BELOW_HEADERS = 48
_HESSIAN_BELOW, _OUTBOX = ROW_PREFIX + "below", "outbox"


class Tree(LinkMethod):
    """A quasi-Newton method, in which all nodes hold the same x.

    In a tree of height h, an iteration takes 2h rounds. In the first h, each node sends its parent
    the change in its subtree's gradient, quantized, and the subtree's loss. The root minimizes a
    quadratic model: see `model.py`. In the other h, its quantized step comes down. The decoded step
    is the step, so quantizing it adds no error.
    """

    bounded = False
    takes_quantizer = takes_step = takes_step_size = False
    result_keys = ("x", "counts")
    variable_width = outputs_iterate = True
    reports_error = sends_hessians = True

    def __init__(self, local: Local, tuning: Tuning, links: Links, tolerance: float) -> None:
        super().__init__(local, tuning, links, tolerance)
        self._bits = tuning.bits if tuning.fixed_bits else None
        self._own, self._dimension = smooth(local), local.shape[1]
        self._parent, self._children = parent_and_children(links)
        self._height = int(links.outgoing.period.max(initial=1)) // 2
        # Errors from each hop add up at random.
        self._hessian_error = self.parameters["hessian_error"] / math.sqrt(max(self._height / 4, 1))
        has_rows, formulation = isinstance(local, LocalRows), local.formulation
        self._root = Root(self._own, formulation, self.parameters, self._bits, tolerance, has_rows)

    @classmethod
    def unfit(cls, facts: Facts, tuning: Tuning) -> str | None:
        """Why it cannot solve this problem, if it cannot."""
        formulation = facts.formulation
        if formulation.loss.curvature is None:
            return f"the {formulation.model.loss} loss is not smooth"
        if reason := cls._unfit_for_any_loss(facts):
            return reason
        if formulation.model.box == (-1, 1) and not formulation.model.standardize:
            return "it takes no --box, and the synthetic problem has the box [-1, 1] by default"
        if formulation.model.constrained:
            return "it takes no --box, --ball or --simplex"
        if tuning.fixed_bits and tuning.bits < 2:
            return "it needs at least 2 bits"
        return None

    @staticmethod
    def _unfit_for_any_loss(facts: Facts) -> str | None:
        if (size := facts.formulation.dimension) > _MOST_VARIABLES:
            return f"it takes at most {_MOST_VARIABLES:,} variables, and there are {size:,}"
        if facts.formulation.start is not None and facts.formulation.start.ndim == 2:
            return "all nodes must start from the same point"
        return None

    @classmethod
    def choose_form(cls, facts: Facts, tuning: Tuning) -> type[BaseMethod]:
        kinked = facts.formulation.loss.curvature is None and behaves_as(cls) is Tree
        return import_method("tree.kinked:KinkedTree") if kinked else cls

    @classmethod
    def tuned_form(cls, parameters: Mapping[str, float]) -> type[BaseMethod]:
        kinked = "first_width" in parameters and behaves_as(cls) is Tree
        return import_method("tree.kinked:KinkedTree") if kinked else cls

    @classmethod
    def masked_form(cls) -> type[BaseMethod] | None:
        """None for a subclass that changes anything, since the masked form would ignore that."""
        return import_method("tree.masked:MaskedTree") if behaves_as(cls) is Tree else None

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        if reason := cls.unfit(facts, tuning):
            raise InputError(f"tree cannot run here, since {reason}: use --method admm.")
        if facts.among_peers and facts.formulation.dimension <= _MOST_BELOW_HEADERS:
            # Over seven small tables, these took a fifth fewer bytes with headers than those below.
            return {"gradient_error": 0.02, "step_error": 0.05, "hessian_error": 0.25, "refresh": 3}
        refresh = max(facts.formulation.dimension // 3, 10)
        if facts.formulation.model.classes:
            # Classes become sure at different rates, so an old Hessian misleads sooner. On the
            # digits, 40 took a fifth fewer bytes than 216 or 15, and under half the time of 216.
            refresh = min(refresh, 40)
        # Found by trial: `make bench ONLY=tuning` halves and doubles each.
        return {
            "gradient_error": 0.04,
            "step_error": 0.2,
            "hessian_error": 0.5,
            "refresh": refresh,
        }

    @classmethod
    def round_limit(cls, facts: Facts, tuning: Tuning) -> int:
        iterations = 500 * (math.ceil(24 / tuning.bits) if tuning.fixed_bits else 1)
        return iterations * max(2 * facts.tree().height, 1)

    @classmethod
    def expected_cost(cls, facts: Facts, tuning: Tuning) -> Forecast:
        formulation, bits = facts.formulation, _USUAL_BITS
        iterations: float = 14 if formulation.model.loss == "quadratic" else 24
        if tuning.fixed_bits:
            bits, iterations = tuning.bits, iterations * max(_USUAL_BITS / tuning.bits, 1)
        period, links = max(2 * facts.tree().height, 1), formulation.present - 1
        hessians = links * hessian_bytes(formulation.dimension, int(facts.traits.rows.sum()))
        payload = packed_size(formulation.dimension, bits)
        return Forecast(iterations * period, payload, 12, 2 * links / period, hessians)

    @classmethod
    def timetable(cls, nodes: int, senders: Ints, receivers: Ints) -> Timetable:
        return up_and_down(nodes, senders, receivers)

    def streams(self, quantizer: Quantizer) -> dict[str, Quantizer | Raw]:
        return {
            "hessian": Raw(factor.HEADER),
            "up": Raw(messages.UP_HEADER),
            "down": Raw(messages.DOWN_HEADER),
            "point": Raw(0),
        }

    def start(self) -> State:
        return {
            "x": self.local.start(),
            "base": self.local.start(),
            # The latest order, and its spacing. See also `carry_over`.
            "order": np.array([[Order.EVALUATE | Order.HESSIAN, 0.0]]),
            _HESSIAN_BELOW: np.zeros((0, self._dimension)),
            # The bytes that are to go down next.
            _OUTBOX: np.zeros(0),
            # The count of numbers sent, and the round from which all nodes have the base.
            "counts": np.zeros((1, 2)),
            **self._start_memory(),
            **self._start_sums(),
        }

    def _start_memory(self) -> State:
        is_root, dimension = self._parent is None, self._dimension
        return Memory.blank(dimension).to_state() if is_root else Memory.absent(dimension)

    def _start_sums(self) -> State:
        return {
            # The subtree's gradient as the parent has it, and the same from each child. A running
            # sum over the children would keep the rounding of any huge gradient for good.
            "sent": np.zeros(self.local.shape),
            "heard": np.zeros((len(self._children), self._dimension)),
            # The children's loss and trace, and their coarsest spacing.
            "sums": np.zeros((1, 3)),
        }

    def carry_over(self, state: State, same_nodes: bool) -> State:
        """Nodes may be an iteration apart, or new. So they wait for the root to send its base."""
        base, new = state["base"], self.links.new
        # A parent that has just joined knows nothing of the fit, so its child tells it the base.
        tells = self._parent is not None and new[self._parent] and not new.all()
        waiting = np.array([[Order.MOVE, tells]], float)
        counts = state["counts"] * [1, 0]
        return self.start() | {"x": base, "base": base, "order": waiting, "counts": counts}

    def output(self, state: State) -> Floats:
        return state["base"]

    def message(self, state: State, round_: int, link: int) -> Message:
        if link != self._parent:
            data = messages.as_bytes(state[_OUTBOX])
            return {"down": data} if data else {}
        order, spacing = Order(int(state["order"][0, 0])), float(state["order"][0, 1])
        if order == Order.MOVE and spacing:
            return {"point": messages.encode_point(state["base"][0])}
        return self._evaluation_message(state, order, spacing) if Order.EVALUATE in order else {}

    def _evaluation_message(self, state: State, order: Order, spacing: float) -> Message:
        x, (loss_below, trace_below, _) = state["x"][0], state["sums"][0]
        loss, gradient = self._own.loss_and_gradient(x)
        change = gradient + state["heard"].sum(axis=0) - state["sent"][0]
        if not np.isfinite(change).all():
            loss, change = math.inf, np.zeros(len(x))
        if spacing < messages.FINEST:
            spacing = np.abs(change).max() / messages.FIRST_LEVELS
        up = Up(loss + loss_below, self._own.trace(x) + trace_below, change, spacing)
        message = {"up": up.encode(self._bits)}
        if Order.HESSIAN in order:
            formulation = self.local.formulation
            message["hessian"] = factor.encode(
                self._own.hessian(x) + self._below(state),
                formulation.present * formulation.l2,
                self._hessian_error,
                curvature_floor(len(x), Order.FINE in order),
            )
        return message

    def _below(self, state: State) -> Floats:
        """The children's Hessians."""
        below = state[_HESSIAN_BELOW]
        return below if len(below) else np.zeros((self._dimension, self._dimension))

    def update(
        self, state: State, round_: int, sent: dict[int, Message], received: dict[int, Message]
    ) -> State:
        if not sent and not received and self._height:
            return state
        state = dict(state)
        if sent:
            self._note_sent(state, list(sent.values()))
        if self._parent in received:
            self._obey(state, _part(received[self._parent], "down"))
        elif received or not self._height:
            self._hear_children(state, [received[link] for link in self._children])
            if self._parent is None:
                self._decide(state, round_)
        return state

    def _note_sent(self, state: State, sent: list[Message]) -> None:
        state["counts"] = state["counts"].copy()
        for message in sent:
            if "up" in message:
                up = Up.decode(_part(message, "up"), self._dimension, self._bits)
                state["sent"] = state["sent"] + up.change
            state["counts"][0, 0] += self._numbers_in(state, message)
        state[_HESSIAN_BELOW], state[_OUTBOX] = state[_HESSIAN_BELOW][:0], np.zeros(0)

    def _numbers_in(self, state: State, message: Message) -> int:
        numbers = self._dimension * (
            "up" in message or "point" in message or len(_part(message, "down")) > 3
        )
        if "hessian" in message:
            numbers += factor.entries(_part(message, "hessian"), self._dimension)
        return numbers

    def _hear_children(self, state: State, received: list[Message]) -> None:
        sums, state["heard"] = np.zeros((1, 3)), state["heard"].copy()
        for child, message in enumerate(received):
            if "up" in message:
                up = Up.decode(_part(message, "up"), self._dimension, self._bits)
                state["heard"][child] += up.change
                sums[0] = sums[0, 0] + up.loss, sums[0, 1] + up.trace, max(sums[0, 2], up.spacing)
            if "point" in message:
                state["base"] = messages.decode_point(_part(message, "point"))[None]
            if "hessian" in message:
                hessian = factor.decode(_part(message, "hessian"), self._dimension)
                state[_HESSIAN_BELOW] = self._below(state) + hessian
        state["sums"] = sums

    def _decide(self, state: State, round_: int) -> None:
        order, x, found = Order(int(state["order"][0, 0])), state["x"][0], None
        if Order.EVALUATE in order:
            loss, gradient = self._own.loss_and_gradient(x)
            loss_below, trace, noise = state["sums"][0].tolist()
            hessian = self._below(state) if Order.HESSIAN in order else None
            loss = loss + loss_below if np.isfinite(gradient).all() else math.inf
            found = Evaluation(loss, gradient + state["heard"].sum(axis=0), trace, noise, hessian)
        self._give_order(state, round_, found)

    def _shares_base(self, state: State) -> bool:
        """Sends the base down, if the nodes are waiting for it."""
        if waiting := bool(state["order"][0, 0] == Order.MOVE):
            first = messages.encode_order(Order.MOVE | Order.EVALUATE | Order.HESSIAN, 0.0)
            self._obey(state, first + messages.encode_point(state["base"][0]))
        return waiting

    def _give_order(self, state: State, round_: int, found: Evaluation | None) -> None:
        if self._shares_base(state):
            return
        memory = Memory.from_state(state)
        data = self._root.decide(memory, state["base"][0], state["x"][0], found)
        state |= memory.to_state()
        self._send_down(state, round_, data)

    def _send_down(self, state: State, round_: int, data: bytes) -> None:
        state[_HESSIAN_BELOW] = state[_HESSIAN_BELOW][:0]
        if data:
            state["counts"] = np.array([[state["counts"][0, 0], round_ + 1 + self._height]])
        self._obey(state, data)

    def _obey(self, state: State, data: bytes) -> None:
        order, spacing, step = messages.decode_order(data) if data else (Order(0), 0.0, b"")
        if Order.MOVE in order:
            state["x"] = state["base"] = messages.decode_point(step)[None]
            step = b""
        if Order.ACCEPT in order:
            state["base"] = state["x"]
        if Order.RESTART in order:
            state["x"] = state["base"]
        if step:
            self._take_step(state, step)
        state["order"] = np.array([[order, spacing]])
        state[_OUTBOX] = messages.as_floats(data)

    def _take_step(self, state: State, step: bytes) -> None:
        sparse = bool(self.local.formulation.model.l1)
        state["x"] = messages.take_step(state["x"][0], step, self._bits, sparse)[None]

    def check_numbers(self, state: State, rounds_done: int) -> Floats:
        value = self._own.loss(state["base"][0]) + self.local.formulation.penalty(state["base"])[0]
        return np.array([[value, self._error(state, rounds_done)]])

    def _error(self, state: State, rounds_done: int) -> float:
        if self._parent is not None:
            return 0.0
        done, failed, error = self._verdict(state)
        if done and rounds_done < state["counts"][0, 1]:
            return math.inf  # The last order is still on its way down.
        return STALLED if failed else error

    def _verdict(self, state: State) -> tuple[bool, bool, float]:
        """The root's: whether it is done, whether it has failed, and its residual."""
        memory = Memory.from_state(state)
        return self._root.is_done(memory), self._root.has_failed(memory), memory.error

    @classmethod
    def numbers_sent(cls, state: State) -> int:
        return int(state["counts"][:, 0].sum())


def _part(message: Message, stream: str) -> bytes:
    part = message.get(stream, b"")
    assert isinstance(part, bytes)
    return part
