"""What runs on a neural network: a method's own steps, or else the optimizer's, with scoring."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.errors import InputError, listing
from netqdsg.methods.base import BaseMethod, Method, State
from netqdsg.methods.link_method import Message
from netqdsg.methods.subclassing import behaves_as, is_built_in
from netqdsg.problem.training import MODULE_STATE, TRAINER_STATE, LocalTrainer
from netqdsg.quantize.base import Float32, Quantizer, Unquantized
from netqdsg.quantize.low_rank import LowRank

# Earlier releases saved `buffers`.
_RECORDS = ("progress", "buffers", "scores", TRAINER_STATE, MODULE_STATE)
# Progress is judged on this many held-out rows at each node, about the cost of one round's steps.
_ROWS_FOR_PROGRESS = 256


class Scored(BaseMethod):
    """Goes in front of a method's class, and adds what a neural network's run reports and saves.

    The state gains `progress`: the last round's mean loss, and the node's relative distance from
    its neighbours before it. A loss that was not finite stays there, so that a check will see it.
    """

    bounded = False
    reports_error = True
    result_keys = ("x", "progress", "scores", MODULE_STATE)
    checkpoint_keys = ("progress",)
    if_unstable = "use a smaller learning rate, clip_grad_norm or more --bits, and check the data"

    local: LocalTrainer

    def make_quantizer(self, kind: type[Quantizer]) -> Quantizer:
        narrow = behaves_as(kind) is Unquantized and self.local.precision == np.float32
        quantizer = super().make_quantizer(Float32 if narrow else kind)
        if isinstance(quantizer, LowRank):
            quantizer.split_into(self.local.shapes)
        return quantizer

    def start(self) -> State:
        state: State = super().start()  # type: ignore[safe-super]
        if taken := [key for key in _RECORDS if key in state]:
            raise InputError(f"Training keeps {listing(taken)} in the state: use another name.")
        if "x" in state and not np.any(state["x"]) and self.local.first_point().any():
            raise InputError(
                "The method starts at 0, where a neural network cannot learn: begin its x at "
                "self.local.start(), which has the model's first weights."
            )
        self.local.losses.clear()
        return state | {"progress": np.zeros((1, 2))}

    def carry_over(self, state: State, same_nodes: bool) -> State:
        return super().carry_over(_own(state), same_nodes) | {"progress": state["progress"]}

    def update(self, state: State, round_: int, sent: Any, heard: Any) -> State:
        apart, losses = self._apart(state["x"], sent, heard), self.local.losses
        after: State = super().update(_own(state), round_, sent, heard)  # type: ignore[misc]
        if math.isfinite(loss := state["progress"][0, 0]) and losses:
            loss = sum(losses) / len(losses)
        losses.clear()
        x = after["x"].astype(self.local.precision, copy=False)
        return after | {"x": x, "progress": np.array([[loss, apart]])}

    def _apart(self, x: Floats, sent: Any, heard: Any) -> float:
        """The length of the disagreement in a message's first vector, over that of x."""
        if isinstance(self, Method):
            disagreement = heard[:, : x.shape[1]]
        else:
            disagreement, weights = np.zeros_like(x), self.links.weights  # type: ignore[attr-defined]
            for link in sorted(sent.keys() & heard.keys()):
                disagreement += weights[link] * _difference(sent[link], heard[link], x.size)
        return math.sqrt(_squares(disagreement) / (_squares(x) or 1))

    def check_numbers(self, state: State, rounds_done: int) -> Floats:
        """The loss, no bound on the error, and then what `training_progress` needs."""
        (loss, apart), trainer = state["progress"][0], self.local.trainer
        scores = trainer.score(self.output(state)[0], _ROWS_FOR_PROGRESS)
        return np.array([[loss, math.inf, apart, trainer.rows, *scores]])

    def to_checkpoint(self, state: State, final: bool) -> State:
        trainer, progress = self.local.trainer, state["progress"]
        if math.isfinite(progress[0, 0]) and not np.isfinite(state["x"]).all():
            progress = np.full_like(progress, np.nan)
        saved: dict[str, Any] = {
            TRAINER_STATE: np.frombuffer(trainer.save(), np.uint8),
            MODULE_STATE: np.frombuffer(trainer.module_state() if final else b"", np.uint8),
        }
        scores = trainer.score(self.output(state)[0], None if final else 0)
        own = super().to_checkpoint(_own(state), final) | {"progress": progress}
        return own | saved | {"scores": np.array([[trainer.rows, *scores]])}

    def from_checkpoint(self, saved: State) -> State:
        if len(saved.get(TRAINER_STATE, ())):
            self.local.trainer.load(saved[TRAINER_STATE].tobytes())
        progress = {key: saved[key] for key in saved.keys() & {"progress"}}
        return super().from_checkpoint(_own(saved)) | progress


class OptimizerSteps(Method):
    """x ← some optimizer steps from x - γLq, where q = Q(x). γ is 1, except under `choco`.

    It keeps no spare copy of the weights, since memory limits the size of a model.
    """

    local: LocalTrainer

    def first_reference(self, length: int) -> Floats:
        return self.local.trainer.first_weights()

    def start(self) -> State:
        return {"x": self.local.trainer.first_weights()[None]}

    def carry_over(self, state: State, same_nodes: bool) -> State:
        return state

    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        disagreement *= -self.parameters["consensus_step"]
        x = np.add(state["x"], disagreement, out=disagreement)
        self.local.train(x[0], round_, self.local_steps)
        return {"x": x}


@lru_cache(64)
def training_form(method: type[BaseMethod]) -> type[BaseMethod]:
    """The class that runs in this method's place."""
    steps = OptimizerSteps if is_built_in(method) else method
    return type(steps.__name__, (Scored, steps), {"__module__": steps.__module__})


def _own(state: State) -> State:
    return {key: each for key, each in state.items() if key not in _RECORDS}


def _difference(sent: Message, heard: Message, length: int) -> Floats | float:
    for name, own in sent.items():
        if not isinstance(own, bytes) and len(own) == length and name in heard:
            return np.asarray(own - np.asarray(heard[name]))
    return 0.0


def _squares(vector: Floats) -> float:
    return float(np.einsum("ij,ij", vector, vector))
