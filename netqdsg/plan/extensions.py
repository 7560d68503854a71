"""The user's own code. A worker gets it from whoever started it, and never from a socket."""

from dataclasses import dataclass

import numpy as np

from netqdsg.arrays import Ints
from netqdsg.errors import InputError
from netqdsg.graph.varying import GraphFunction
from netqdsg.methods.base import BaseMethod
from netqdsg.methods.registry import name_of
from netqdsg.methods.spec import RunSpec, running_class
from netqdsg.problem.custom import LocalCustom, ObjectiveFactory, make_objectives
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.local import Local, LocalRows
from netqdsg.problem.rows import Rows
from netqdsg.problem.training import LocalTrainer, TrainingTask
from netqdsg.quantize.base import Quantizer
from netqdsg.quantize.registry import QUANTIZERS


@dataclass(frozen=True)
class Extensions:
    """Makes a node's objective and method, from the user's code where a run has any."""

    factory: ObjectiveFactory | None = None
    method: type[BaseMethod] | None = None
    quantizer: type[Quantizer] | None = None
    training: TrainingTask | None = None
    varying: GraphFunction | None = None

    @property
    def has_plugin(self) -> bool:
        """Whether the method or the quantizer is the user's own."""
        return any(":" in (name_of(kind) or "") for kind in (self.method, self.quantizer))

    def names(self) -> list[str]:
        """As the options that a worker on another host must be given."""
        options = ["--problem"] if self.factory or self.training else []
        for option, kind in (("--method", self.method), ("--quantizer", self.quantizer)):
            if ":" in (name := name_of(kind) or ""):
                options.append(f"{option} {name}")
        return options

    def local_trainer(self, spec: RunSpec, nodes: Ints) -> LocalTrainer:
        """For one node. This is where its data is loaded."""
        if not (self.training and spec.training):
            raise InputError("The run trains a neural network: give the worker the same --problem.")
        tuning, formulation = spec.tuning, spec.formulation
        trainer = self.training.trainer(
            int(nodes[0]),
            formulation.nodes,
            tuning.seed,
            tuning.batch_size,
            spec.training.test_fraction,
        )
        # Processors may differ in the last bits of a random draw, which does no harm.
        same = np.allclose(trainer.weight_sums, spec.training.weight_sums, rtol=1e-5, atol=0)
        if not same or len(trainer.first_weights()) != formulation.dimension:
            raise InputError(
                "Its model does not start from the run's first weights: make_model must give the "
                "same model each time, drawing only on torch's, numpy's or Python's global seed."
            )
        return LocalTrainer(formulation, nodes, trainer)

    def local(self, formulation: Formulation, nodes: Ints, rows: Rows | None) -> Local:
        """The objectives of these nodes: from their `rows`, or else from the user's factory."""
        if rows is not None:
            return LocalRows(formulation, nodes, rows)
        if not self.factory:
            raise InputError("The run has objectives of its own: start the worker with --problem.")
        objectives = make_objectives(self.factory, nodes, formulation.nodes)
        return LocalCustom(formulation, nodes, objectives)

    def quantizer_class(self, spec: RunSpec) -> type[Quantizer] | None:
        """None where the method uses its own."""
        return QUANTIZERS.get(spec.quantizer or "") or self.quantizer

    def lengths_vary(self, spec: RunSpec) -> bool:
        """Whether the chosen quantizer's messages differ in length, and so fit in no one array."""
        return bool((kind := self.quantizer_class(spec)) and kind.variable_length)

    def method_class(self, spec: RunSpec) -> type[BaseMethod]:
        """The class that runs this spec."""
        kind = running_class(spec, self.method)
        if not kind:
            raise InputError(f"The run needs a worker started with --method {spec.method}.")
        return kind
