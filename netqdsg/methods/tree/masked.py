"""Each node's part in `tree` under `--mask`. The root decides as ever, but only from totals."""

import math
from dataclasses import replace

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.masks.lattice import CHECKSUM_SIZE
from netqdsg.methods.base import Facts, State, Tuning
from netqdsg.methods.forecast import Forecast
from netqdsg.methods.link_method import Links, Message, Raw
from netqdsg.methods.masked_sum import KEYS, NO_PAYLOAD, MaskedSum
from netqdsg.methods.tree import messages
from netqdsg.methods.tree.collector import Collector, Sums, fewest_bits
from netqdsg.methods.tree.memory import Memory
from netqdsg.methods.tree.messages import Order, as_bytes, as_floats
from netqdsg.methods.tree.method import Tree
from netqdsg.methods.tree.request import FIRST_REQUEST, GRADIENT, HESSIAN, SCALARS, Request
from netqdsg.problem.local import Local
from netqdsg.quantize.base import Quantizer

_REQUEST, _IS_NEW = "request", "request_is_new"
# Round numbers from `make bench ONLY=masks`, for the forecast alone.
_HESSIAN_BITS, _OTHER_BYTES = 14, 30


class MaskedTree(Tree):
    """With each order, the root sends a `Request`, and it may send more before the next order.

    A node's answer depends only on x and the request. So its state holds nothing of its own rows,
    and after a rollback the last request is answered again, under new keys, to the same total.
    """

    def __init__(self, local: Local, tuning: Tuning, links: Links, tolerance: float) -> None:
        super().__init__(local, tuning, links, tolerance)
        self._sum = MaskedSum(self._parent, self._children)
        self._collector = Collector(self._own, self.parameters["hessian_error"], self._bits)

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        if reason := cls.unfit(facts, tuning):
            raise InputError(f"--mask needs tree, which cannot run here, since {reason}.")
        if tuning.fixed_bits and tuning.bits < (least := fewest_bits(facts.formulation.nodes - 1)):
            raise InputError(
                f"Under --mask all nodes' rounding errors must fit one message: give --bits "
                f"{least} or more, or leave it out."
            )
        parameters = super().tune(facts, tuning)
        # A masked Hessian takes over twice the bits, so it is worth sending less often.
        return parameters | {"refresh": round(1.5 * parameters["refresh"])}

    @classmethod
    def round_limit(cls, facts: Facts, tuning: Tuning) -> int:
        return 2 * super().round_limit(facts, tuning)

    @classmethod
    def expected_cost(cls, facts: Facts, tuning: Tuning) -> Forecast:
        plain, formulation = super().expected_cost(facts, tuning), facts.formulation
        entries = (formulation.present - 1) * formulation.dimension**2 // 2
        return replace(
            plain,
            length=plain.length + 6 * facts.tree().height,
            header=plain.header + _OTHER_BYTES,
            once=entries * _HESSIAN_BITS // 8,
        )

    def streams(self, quantizer: Quantizer) -> dict[str, Quantizer | Raw]:
        return {
            **dict.fromkeys((KEYS, _REQUEST, SCALARS), NO_PAYLOAD),
            **dict.fromkeys((GRADIENT, HESSIAN), Raw(CHECKSUM_SIZE)),
            "down": Raw(messages.DOWN_HEADER),
            "point": Raw(0),
        }

    def _start_sums(self) -> State:
        sums = self._collector.first(self.local.start()[0]).to_state()
        if self._parent is not None:
            sums = {key: array[:0] for key, array in sums.items()}
        return sums | {_REQUEST: as_floats(FIRST_REQUEST.encode()), _IS_NEW: np.zeros((1, 1))}

    def carry_over(self, state: State, same_nodes: bool) -> State:
        waiting = super().carry_over(state, same_nodes) | {_REQUEST: np.zeros(0)}
        return waiting | Sums().to_state() if self._parent is None else waiting

    def message(self, state: State, round_: int, link: int) -> Message:
        keys, request = self._sum.keys_for(link), as_bytes(state[_REQUEST])
        if link != self._parent:
            news = {_REQUEST: request} if request and state[_IS_NEW].any() else {}
            return {**keys, **news, **super().message(state, round_, link)}
        if state["order"][0, 0] == Order.MOVE:
            return {**keys, **super().message(state, round_, link)}
        if not (request and self._sum.has_keys):
            return keys
        parties = self.local.formulation.present - 1
        return self._sum.with_subtree(
            Request.decode(request).answer(self._own, state["x"][0], parties)
        )

    def update(
        self, state: State, round_: int, sent: dict[int, Message], received: dict[int, Message]
    ) -> State:
        state = dict(state)
        if sent:
            self._note_sent(state, list(sent.values()))
            state[_IS_NEW] = np.zeros((1, 1))
        if not received:
            return state
        had_keys = self._sum.has_keys
        self._sum.hear(received)
        for message in received.values():
            if "point" in message:
                state["base"] = messages.decode_point(bytes(message["point"]))[None]
        if self._parent in received:
            down, request = (bytes(received[self._parent].get(x, b"")) for x in ("down", _REQUEST))
            self._follow(state, down, request)
        elif self._parent is None and (had_keys or state["order"][0, 0] == Order.MOVE):
            self._decide(state, round_)
        return state

    def _numbers_in(self, state: State, message: Message) -> int:
        if GRADIENT in message or HESSIAN in message:
            return Request.decode(as_bytes(state[_REQUEST])).numbers(self._dimension)
        return super()._numbers_in(state, message)

    def _follow(self, state: State, order: bytes, request: bytes) -> None:
        """With neither, the last request still stands."""
        if order:
            self._obey(state, order)
        if order or request:
            state[_REQUEST], state[_IS_NEW] = as_floats(request), np.ones((1, 1))

    def _decide(self, state: State, round_: int) -> None:
        collector, sums, found, request = self._collector, Sums.from_state(state), None, None
        if asked := as_bytes(state[_REQUEST]):
            totals = self._sum.of_the_others()
            # They differ only if the root has lost its private state, and must start again.
            if asked == as_bytes(sums.request):
                collector.take(sums, Request.decode(asked), totals)
                request = collector.next_request(sums)
                found = None if request else collector.evaluation(sums)
        if not request:
            self._give_order(state, round_, found)
            order, spacing = Order(int(state["order"][0, 0])), float(state["order"][0, 1])
            if Order.EVALUATE in order:
                collector.begin(sums, order, spacing, state["x"][0], self._root.last_model)
                request = collector.next_request(sums)
        state[_REQUEST] = as_floats(request.encode() if request else b"")
        state[_IS_NEW], sums.request = np.ones((1, 1)), state[_REQUEST][:, None]
        state |= sums.to_state()

    def check_numbers(self, state: State, rounds_done: int) -> Floats:
        """The root tells the whole objective, once it has one, and the others nothing."""
        value = 0.0
        if self._parent is None and not math.isnan(loss := Memory.from_state(state).loss):
            value = loss + self._root.penalty(state["base"][0])
        return np.array([[value, self._error(state, rounds_done)]])
