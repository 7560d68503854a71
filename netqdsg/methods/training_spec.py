"""What every node is told, for a neural network."""

from netqdsg.errors import InputError
from netqdsg.methods.base import BaseMethod, Tuning
from netqdsg.methods.registry import name_of
from netqdsg.methods.spec import RunSpec, tuning_of, with_defaults
from netqdsg.methods.subclassing import is_built_in
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.model import Model
from netqdsg.problem.training import TrainingSpec, TrainingTask
from netqdsg.quantize.base import Quantizer
from netqdsg.settings import Settings, flag

# Nothing says when a network is trained, so this is only a guard against running for ever.
_ROUNDS = 100


def refuse_what_training_lacks(method: type[BaseMethod], settings: Settings) -> None:
    # A subclass's own steps would go unused, since the optimizer takes their place.
    if not (is_built_in(method) and method.training_exchange(None, Tuning(), 1)):
        raise InputError(
            f"{name_of(method)} cannot train a neural network: use qdsg, dsg or choco."
        )
    for name in ("range", "step", "step_size"):
        if getattr(settings, name) != getattr(Settings, name):
            raise InputError(
                f"{flag(name)} does not apply to a neural network, whose optimizer sets the steps."
            )
    for name in ("tol", "target_gap", "standard_errors"):
        if getattr(settings, name):
            raise InputError(
                f"{flag(name)} needs an optimum, and a neural network has none to find: "
                "use --rounds."
            )
    if settings.quantizer and not method.takes_quantizer:
        raise InputError(
            f"{name_of(method)} is defined by how it sends values: leave --quantizer out."
        )


def training_spec(
    task: TrainingTask,
    method: type[BaseMethod],
    quantizer: type[Quantizer] | None,
    settings: Settings,
    nodes: int,
) -> RunSpec:
    """The methods differ here only in their quantizer, and in how far they mix."""
    model, tuning = task.description(settings.seed), tuning_of(method, settings)
    exchange = method.training_exchange(quantizer, tuning, model.dimension)
    assert exchange
    quantizer, share = exchange
    return RunSpec(
        name_of(method) or "",
        name_of(quantizer),
        Formulation.plain(Model(intercept=False, standardize=False), model.dimension, nodes, False),
        with_defaults(tuning, {"consensus_step": share}, "training", quantizer),
        settings.rounds or _ROUNDS,
        tolerance=0.0,
        first_value=0.0,
        training=TrainingSpec(model.weight_sums, settings.test_fraction),
    )
