"""The paper's scheme for a neural network, with an optimizer's steps for the subgradient step."""

import math
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.methods.base import ROW_PREFIX, Method, State, Tuning
from netqdsg.methods.subclassing import behaves_as
from netqdsg.problem.training import Trainer
from netqdsg.quantize.base import Float32, Quantizer, Unquantized

_TRAINER = ROW_PREFIX + "trainer"
# Progress is judged on this many held-out rows at each node, about the cost of one round's steps.
_ROWS_FOR_PROGRESS = 256


class Training(Method):
    """x ← some optimizer steps from x - γLq, where q = Q(x). γ is 1, except under `choco`.

    It runs one node, in its model's precision. Every reference begins at the first weights.
    """

    bounded = False
    reports_error = True
    result_keys = ("x", "progress", "buffers", "scores")
    if_unstable = "use a smaller learning rate, or more --bits"

    local: Any

    def __init__(self, local: Any, tuning: Tuning) -> None:
        super().__init__(local, tuning)
        self.trainer: Trainer = local.trainer

    def make_quantizer(self, kind: type[Quantizer]) -> Quantizer:
        narrow = (
            behaves_as(kind) is Unquantized and self.trainer.first_weights().dtype == np.float32
        )
        return super().make_quantizer(Float32 if narrow else kind)

    def first_reference(self, length: int) -> Floats:
        return self.trainer.first_weights()

    def start(self) -> State:
        # The last round's mean loss, and the distance from the neighbourhood's mean before it.
        return {"x": self.trainer.first_weights()[None], "progress": np.zeros((1, 2))}

    def carry_over(self, state: State, same_nodes: bool) -> State:
        return state

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        apart = math.sqrt(_squares(disagreement) / (_squares(state["x"]) or 1))
        disagreement *= -self.parameters["consensus_step"]
        x = np.add(state["x"], disagreement, out=disagreement)
        loss = self.trainer.train(x[0], round_, self.tuning.local_steps or 1)
        return {"x": x, "progress": np.array([[loss, apart]])}

    def check_numbers(self, state: State, rounds_done: int) -> Floats:
        """The loss, no bound on the error, and then what `training_progress` needs."""
        loss, apart = state["progress"][0]
        scores = self.trainer.score(state["x"][0], _ROWS_FOR_PROGRESS)
        return np.array([[loss, math.inf, apart, self.trainer.rows, scores.rows, scores.correct]])

    def to_checkpoint(self, state: State, final: bool) -> State:
        trainer = self.trainer
        saved: dict[str, Any] = {_TRAINER: np.frombuffer(trainer.save(), np.uint8)}
        saved["buffers"] = trainer.buffers()[None]
        scores = trainer.score(state["x"][0], None) if final else (0, 0.0, 0)
        return state | saved | {"scores": np.array([[trainer.rows, *scores]])}

    def from_checkpoint(self, saved: State) -> State:
        if len(saved.get(_TRAINER, ())):
            self.trainer.load(saved[_TRAINER].tobytes())
        return {key: saved[key] for key in ("x", "progress") if key in saved}


def _squares(vector: Floats) -> float:
    return float(np.einsum("ij,ij", vector, vector))
