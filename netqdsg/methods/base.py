"""What every method is: pure steps on explicit state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from netqdsg.arrays import Floats, Ints
from netqdsg.errors import InputError
from netqdsg.graph.spanning_tree import SpanningTree
from netqdsg.graph.weights import Spectrum
from netqdsg.methods.forecast import Forecast
from netqdsg.methods.networks import BIAS, NetworkKind
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.local import Local
from netqdsg.problem.traits import Traits
from netqdsg.quantize.adaptive import Adaptive
from netqdsg.quantize.base import Quantizer, new_quantizer
from netqdsg.quantize.packing import packed_size

State = dict[str, Floats]
"""Arrays with a leading axis of nodes, or of rows where the key starts with `ROW_PREFIX`.

`x` is the iterate. A step returns a new dict, and never changes an array in place.
"""
ROW_PREFIX = "row_"
"""Marks state that could give a table's rows away. A site never sends it to the coordinator."""


@dataclass(frozen=True)
class Tuning:
    """A method's settings.

    Attributes:
        bits: The width of a quantized coordinate.
        range: The rule for the quantizer's interval, or a number for γ.
        step: The step schedule, `sqrt`, `harmonic` or `constant`.
        seed: For any random rounding.
        parameters: Numbers by name. The user gives some, and `tune` chooses the rest.
        fixed_bits: False if `bits` is only the default, which a method may depart from.
        batch_size, local_steps: As the user gave them.
        since: The round in which nodes or links last came or went, or 0.
        masked: Whether the run has `--mask`.
    """

    bits: int = 8
    range: str | float = "auto"
    step: str = "sqrt"
    seed: int = 0
    parameters: dict[str, float] = field(default_factory=dict)
    fixed_bits: bool = True
    batch_size: int | None = None
    local_steps: int | None = None
    since: int = 0
    masked: bool = False


@dataclass(frozen=True)
class Facts:
    """All that the coordinator may use to choose parameters.

    Attributes:
        formulation: The problem, in the solver's variables.
        traits: A few numbers from each node.
        spectrum: Gives the ends of L's spectrum. It is a function since large graphs are slow.
        quantizer: The user's choice, in place of the method's own.
        tree: Gives a shallow spanning tree of the network.
        links: How many the network has.
        arcs: Each link's sender and receiver. A two-way link is there in both directions.
        usage: The share of the links that a round uses, which is below 1 under `--varying`.
        networks: The kinds of network that the run has, as `unfit_for` is given them.
        parameters: The user's, of which the quantizer may take some.
        among_peers: Whether peers run it. Their statistics may be rounded, so `sim`'s bits need not
            be kept, and a method may count its packets' headers.
    """

    formulation: Formulation
    traits: Traits
    spectrum: Callable[[], Spectrum]
    quantizer: type[Quantizer] | None
    tree: Callable[[], SpanningTree]
    links: int
    arcs: Ints | None = None
    usage: float = 1.0
    networks: tuple[NetworkKind, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    among_peers: bool = False

    def quality(self, bits: int, usual: type[Quantizer]) -> float:
        """The `quality` at this width of the user's quantizer, or else of the `usual` one."""
        return self._made(self.quantizer or usual, bits, self.formulation.dimension).quality

    def payload_size(self, bits: int, length: int) -> int:
        """The bytes that a vector of this length is expected to be packed into."""
        if not self.quantizer:
            return packed_size(length, bits)
        return self._made(self.quantizer, bits, length).payload_size(0)

    def _made(self, kind: type[Quantizer], bits: int, length: int) -> Quantizer:
        return new_quantizer(kind, bits, length, np.zeros(1, int), 0, self.parameters)


class BaseMethod(ABC):
    """What `Method` and `LinkMethod` share: all but the exchange of messages."""

    bounded: ClassVar[bool] = True
    """Whether it needs a bounded constraint set."""
    takes_range: ClassVar[bool] = False
    """Whether `--range` applies to it."""
    takes_quantizer: ClassVar[bool] = True
    """Whether `--quantizer` applies to it."""
    takes_step: ClassVar[bool] = True
    """Whether `--step` applies to it."""
    takes_step_size: ClassVar[bool] = True
    """Whether `--step-size` applies to it."""
    takes_batches: ClassVar[bool] = False
    """Whether `--batch-size` and `--local-steps` apply to it, through `batch_subgradient`."""
    message_vectors: ClassVar[int] = 1
    """How many vectors of x's length stand side by side in a message."""
    result_keys: ClassVar[tuple[str, ...]] = ("x",)
    """The state that a result needs. A run that is not saved collects no other at its end."""
    checkpoint_keys: ClassVar[tuple[str, ...]] = ()
    """The state that the supervisor sees of a checkpoint that stays on the workers' disks."""
    variable_width: ClassVar[bool] = False
    """Whether it chooses each message's width, unless the user gives `--bits`."""
    reports_error: ClassVar[bool] = False
    """Whether it bounds its own error, in place of the coordinator's estimate."""
    outputs_iterate: ClassVar[bool] = False
    """Whether its own `output` is the last iterate, so that the curves need no x beside it."""
    coefficients_lag: ClassVar[bool] = False
    """Whether its gap falls well before its coefficients settle, so `--target-gap` awaits both."""
    if_unstable: ClassVar[str] = "use a smaller --step-size, more --bits, or --method auto"
    """What to tell a user whose run has diverged."""

    instead_of_step: ClassVar[str] = "leave that out"
    """What to tell a user who gives a step that it does not take."""

    def __init__(self, local: Local, tuning: Tuning) -> None:
        self.local, self.tuning = local, tuning
        self.parameters = tuning.parameters
        self.local_steps = tuning.local_steps or 1

    @classmethod
    def unfit_for(cls, network: NetworkKind) -> str | None:
        """Why it cannot run on this kind of network, or None if it can, as a `Method` can on all.

        Args:
            network: One of the strings "--events", "--on-loss continue", "--varying",
                "--barrier none" and "--directed".
        """
        return None

    @classmethod
    def caveat_for(cls, network: NetworkKind) -> str | None:
        """What a user should expect of it on this kind of network, if it is biased or unproved.

        Args:
            network: As for `unfit_for`.
        """
        return None

    @classmethod
    def choose_form(cls, facts: Facts, tuning: Tuning) -> "type[BaseMethod]":
        """The class to tune, for a method that has several forms. By default it is this one.

        Args:
            facts, tuning: As for `tune`.
        """
        return cls

    @classmethod
    def tuned_form(cls, parameters: Mapping[str, float]) -> "type[BaseMethod]":
        """The class that `choose_form` chose.

        Args:
            parameters: Those that the run has.
        """
        return cls

    @classmethod
    def masked_form(cls) -> "type[BaseMethod] | None":
        """The class that runs in its place under `--mask`. None if it needs more than totals."""
        return None

    @classmethod
    def tune(cls, facts: Facts, tuning: Tuning) -> dict[str, float]:
        """Chooses a default for each parameter. It is called before the run.

        It is called again whenever nodes or links come or go, with the facts of those present.

        Args:
            facts: `facts.traits` has each node's `rows` and `gain`, and `facts.spectrum()` has
                `sigma2`.
            tuning: The settings. Its `parameters` are the user's, which will win.

        Returns:
            Numbers by name, which every node then finds in `self.parameters`.
        """
        return {}

    @classmethod
    def round_limit(cls, facts: Facts, tuning: Tuning) -> int:
        """The default for `--rounds`.

        Args:
            facts: As for `tune`.
            tuning: The settings, with every parameter filled in.
        """
        return 2000

    @classmethod
    def expected_cost(cls, facts: Facts, tuning: Tuning) -> Forecast:
        """Roughly what a run will send. By default it goes on to its round limit.

        Args:
            facts, tuning: As for `round_limit`.
        """
        length = cls.message_vectors * facts.formulation.dimension
        arcs = 2 * facts.links if facts.arcs is None else len(facts.arcs)
        return Forecast(math.inf, facts.payload_size(tuning.bits, length), 3, arcs * facts.usage)

    @classmethod
    def if_slow(cls, has_rows: bool, networks: Sequence[NetworkKind]) -> str | None:
        """What to tell a user whose run has not converged, if the method is the likely cause.

        Args:
            has_rows: Whether the problem is a table's.
            networks: The kinds that the run's network is of.
        """
        return None

    @classmethod
    def training_exchange(
        cls, chosen: type[Quantizer] | None, tuning: Tuning, dimension: int
    ) -> tuple[type[Quantizer] | None, float] | None:
        """For a built-in method that trains with the optimizer: the quantizer, and how far to mix.

        Args:
            chosen: The user's quantizer, if any.
            tuning: The user's settings.
            dimension: The number of weights.
        """
        return None

    def batch_subgradient(self, x: Floats, round_: int, step: int = 0) -> Floats:
        """An unbiased estimate of `self.local.subgradient(x)`, from a minibatch at each node.

        A batch depends only on the seed, the node, the round and the step. On a table without
        `--batch-size`, it has all of the node's rows.

        Args:
            x: A row for each node.
            round_: The round, from 0.
            step: Which of the round's `self.local_steps` steps this is, from 0.
        """
        tuning = self.tuning
        if not 0 <= step < (steps := tuning.local_steps or 1):
            raise InputError(
                f"The method asks for the batch of step {step}, and --local-steps is {steps}: "
                "count the steps with range(self.local_steps)."
            )
        return self.local.step_subgradient(x, round_ * steps + step, tuning.batch_size, tuning.seed)

    def quantizer(self) -> Quantizer:
        """The quantizer to use, unless the user names another."""
        return self.make_quantizer(Adaptive)

    def make_quantizer(self, kind: type[Quantizer]) -> Quantizer:
        """Makes a quantizer for this run's width, dimension, nodes, seed and parameters.

        Args:
            kind: Its class.
        """
        tuning, nodes = self.tuning, self.local.nodes
        return new_quantizer(
            kind, tuning.bits, self._quantized_length, nodes, tuning.seed, self.parameters
        )

    @property
    def _quantized_length(self) -> int:
        return self.message_vectors * self.local.shape[1]

    @abstractmethod
    def start(self) -> State:
        """The state before round 0.

        Returns:
            Float arrays by name, each with a row for each node. `x` is the iterate, and has the
            shape `self.local.shape`.
        """

    def carry_over(self, state: State, same_nodes: bool) -> State:
        """The state to go on from, after nodes or links have come or gone.

        By default x stays, and the rest is what `start` gives. There, `self.local.start()` is x.

        Args:
            state: As the last stage left it. A node that is new has what `start` gave it.
            same_nodes: Whether only links changed, so that each node still reaches the same
                others. Sums over the nodes are then as they were.
        """
        return self.start() | {"x": state["x"]}

    def to_checkpoint(self, state: State, final: bool) -> State:
        """What a checkpoint is to hold: by default, the state.

        Args:
            state: As `start` or `update` returned it.
            final: Whether a result may be made from this checkpoint.
        """
        return state

    def from_checkpoint(self, saved: State) -> State:
        """The inverse of `to_checkpoint`.

        Args:
            saved: What that returned.
        """
        return saved

    def check_numbers(self, state: State, rounds_done: int) -> Floats:
        """With `reports_error`: a row for each node, which starts with its value and its error.

        The error is a bound to compare with the tolerance, or `STALLED`. The largest over the
        nodes counts, so a node that knows nothing gives 0.

        Args:
            state: As `start` or `update` returned it.
            rounds_done: How many.
        """
        raise NotImplementedError

    def output(self, state: State) -> Floats:
        """Each node's answer, by default `x`.

        Args:
            state: As `start` or `update` returned it.
        """
        return state["x"]

    def residuals(self, before: State, after: State, round_: int) -> tuple[Floats, Floats] | None:
        """What the stopping rule needs. With None, the default, a run goes to its round limit.

        Args:
            before: The state that the last `update` was given.
            after: The state that it returned.
            round_: That update's round.

        Returns:
            Two arrays. The first's rows add up, over all nodes, to an approximate subgradient of
            the whole objective. The second says by how much each node's part of it falls short
            of a true one.
        """
        return None


class Method(BaseMethod):
    """A method in which each node sends all of its neighbours the same vector in each round.

    Subclass it, write `start` and `update`, and pass the class to `solve` as `method`. Arrays
    have a leading axis of nodes. On `actors` and `tcp` an instance of your class runs one node,
    and in `sim` all of them, so rows must not affect each other. Change no array in place.

    Args:
        local: The objectives of this instance's nodes, kept as `self.local`. It has `shape`,
            `value(x)`, `subgradient(x)` and `formulation.constraint.project(x)`.
        tuning: The settings, kept as `self.tuning`. Its parameters are `self.parameters`.

    Example:
        >>> class Descent(Method):
        ...     def start(self):
        ...         return {"x": self.local.start()}
        ...
        ...     def update(self, state, round_, sent, disagreement):
        ...         step = 0.1 / (round_ + 1) * self.local.subgradient(state["x"])
        ...         return {"x": state["x"] - disagreement - step}
    """

    @classmethod
    def caveat_for(cls, network: NetworkKind) -> str | None:
        """By default, a warning wherever the nodes' disagreements may not add up to zero.

        Args:
            network: As for `unfit_for`.
        """
        if network not in BIAS:
            return None
        return f"{BIAS[network]}, so it may settle away from the optimum, or diverge"

    def first_reference(self, length: int) -> Floats:
        """What a first message is quantized against, which every node knows: by default, zeros.

        For a neural network, the default has the first weights in place of the first vector.

        Args:
            length: That of a message.
        """
        return self.local.first_reference(length)

    def message(self, state: State) -> Floats:
        """The vector that each node quantizes and sends, by default `x`.

        Args:
            state: As `start` or `update` returned it.
        """
        return state["x"]

    @abstractmethod
    def update(self, state: State, round_: int, sent: Floats, disagreement: Floats) -> State:
        """Takes one step.

        Args:
            state: The state at the start of the round.
            round_: The round, from 0.
            sent: q_i, the node's own message as its neighbours decoded it. Under `--varying`
                and with no barrier each decodes its own, and this is the exact message.
            disagreement: q_i - Σ_j a_ij q_j, over the node and its neighbours.

        Returns:
            The next state, with the same keys.
        """


def rounded(value: float) -> float:
    """Three digits: eigenvalues differ in their last bits between processors, and runs must not."""
    return float(f"{value:.3g}")
