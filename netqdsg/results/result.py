"""What a run gives back."""

from copy import copy
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats
from netqdsg.errors import InputError
from netqdsg.graph.topology import Topology
from netqdsg.problem.shipping import Shipping
from netqdsg.results.plain_values import FORMAT, Records, json_safe

if TYPE_CHECKING:
    from netqdsg.results.model_file import FittedModel


@dataclass(frozen=True)
class Bytes:
    payload: int
    """The packed bits alone, each message rounded up to bytes."""
    links: int
    """All that neighbours sent each other in rounds: payload, scales and framing."""
    control: int
    """All other traffic."""
    control_parts: dict[str, int]
    repeated: int
    """The part of `links` that went into rounds which a fault threw away."""
    kernel: int | None
    predicted_wire: int | None
    """The link model's bytes for the rounds, with packet headers and retransmissions."""
    predicted_resent: int | None
    wire: int | None = None
    """All that was sent on all sockets, with IP, TCP and UDP headers, ACKs and handshakes. None
    without sockets, off Linux, and in a run that an earlier release began."""


@dataclass(frozen=True)
class Seconds:
    startup: float
    rounds: float
    predicted: float | None


@dataclass(frozen=True)
class Latency:
    """Of a round at the mean node. The last three are means over the rounds."""

    p50: float
    p99: float
    compute: float
    neighbours: float
    barrier: float


@dataclass(frozen=True)
class Tcp:
    """The kernel's counts on the run's sockets."""

    segments: int
    retransmissions: int
    rtt_ms: float | None
    """The median over the links."""


@dataclass(frozen=True)
class Delivery:
    """Counted over all links, where messages can be lost: datagrams under `udp`, else messages."""

    sent: int
    lost: int
    """Sent and never received, which includes those still under way at an event or the end."""
    resent: int
    rejected: int
    """Datagrams that were junk, forged, oversized or replayed."""


@dataclass(frozen=True)
class Timeline:
    """What `--timeline` found. Its rows are the records `messages` and `steps`."""

    clock: str
    """measured, or in `sim` predicted."""
    messages: int
    not_received: int
    """Lost, under way at the end, or sent to a worker that was lost before it reported them."""
    unlisted_bytes: int
    """The part of `bytes.links` that is in no row."""
    left_out: str | None
    """A sentence on why."""
    clock_error_ms: float
    """The most by which a worker's times can be off from the coordinator's clock."""
    held_up_by: dict[str, Any] | None
    """The `node`, or the two ends of the `link`, that cost the rest most `seconds`, and their
    `share` of the recorded time."""


@dataclass(frozen=True)
class HeldOut:
    """How well the coefficients predict rows that they were not fitted on."""

    rows: int
    r2: float | None
    accuracy: float | None
    nodes: dict[str, dict[str, Any]]
    """By id: each node's `rows`, and its `r2` or `accuracy`."""
    metrics: dict[str, float | None] | None = None
    """For a neural network: each of its metrics, at the mean node."""
    mean_model: dict[str, float | None] | None = None
    """For a neural network: the `loss`, `accuracy` and metrics of the nodes' mean model."""


@dataclass(frozen=True)
class TrainingScores:
    """For a neural network."""

    loss: float
    """On the last round's batches, at the mean node."""
    disagreement: float
    """A node's distance from its neighbourhood's mean over its weights' length, as a root mean
    square over the nodes."""
    test_loss: float | None
    quantized: bool


@dataclass(frozen=True, eq=False)
class Result:
    """What a run found, and what it cost. `solve` and `load` return one.

    Attributes:
        nodes, edges: The network's size.
        dimension: The number of coefficients, with any intercept.
        rows: The table's rows that were in use.
        method, bits, runtime, seed, parameters: What ran. `bits` is 64 for float64.
        rounds: The rounds that were done, including any before a resume. With no barrier, the
            steps that the mean node took.
        converged: Whether a stopping rule was met and nothing speaks against the answer.
        status: converged, target, stalled, split, finished, diverged, interrupted or failed; or
            stopped, by a callback.
        objective: The whole objective, at the worst node's output.
        optimum, relative_gap: From a central solve, where the rows are in one place.
        residual: The stopping rule's last estimate of the error.
        r2, accuracy: How well `coefficients` fit the rows that they were fitted on.
        classes: A classifier's classes. Of two, the second is the positive one.
        coefficients: The mean of the nodes' outputs by name, with `intercept` last.
        saturated: The coordinates that were clamped to their interval's end.
        bytes: What was sent, as `payload`, `links`, `control`, `wire` and more.
        seconds: The time for `startup` and in `rounds`, and that `predicted` by the link model.
        round_latency_ms: A round's `p50` and `p99`, and its mean parts.
        tcp: The kernel's counts on the run's sockets, if it had any.
        recoveries: The faults that the run survived.
        settings, command: The options given, and the command that repeats the run, if one can.
        warnings: What is wrong, and what to try.
        node: The nodes' ids.
        x, z: The last iterates and the outputs: a row for each node, in the order of
            `coefficients`.
        records: The tables `curve`, `rounds`, `latency`, `links` and `nodes`, each as
            `pandas.DataFrame` takes it. With `timeline`, also `messages` and `steps`.
        batched: Whether nodes shared their arithmetic. None in a run that release 1 saved.
        resumed_from: The round that the run went on from, or None.
        shipping: The `bytes` that pooling the gzipped rows would cost instead, whether they
            were `counted`, and the same on the `wire`. It is worked out only for a run that is
            saved, or a command's table.
        relayed_bytes: The part of `bytes.links` that went through the coordinator.
        test: With `test_fraction`: the held-out `rows`, their `r2` or `accuracy`, and the same by
            id in `nodes`. `rows` and the other figures above leave those rows out. A neural
            network also has its `metrics`, and the scores of its `mean_model`.
        training: For a neural network: its `loss`, `disagreement` and `test_loss`. It has no
            `coefficients`: see `netqdsg.torch.module`.
        standard_errors: If they were asked for, by name. NaN marks a coefficient that the data do
            not determine.
        present: The ids of the nodes that are there at the end. `objective`, `optimum`, `rows`
            and `coefficients` are over those, while `x` and `z` keep a row for every node.
        events: How the network changed, in order: each one's `round`, `event`, `node` and `peer`,
            and as its `cause` "events", "worker" or "link".
        parts: If the network has split: the ids in each part, largest first.
        delivery: Under `udp` or with no barrier: what was `sent`, `lost`, `resent` and `rejected`.
        masked: Whether sums were masked. No single node then has a score or a count of rows.
        timeline: If one was asked for: the node or link that the rest were `held_up_by`, the
            `clock_error_ms`, and anything that it has `left_out`.
        message_vectors: How many vectors each message has, or 0 if the method decides that
            message by message. None in a run that an earlier release saved.
    """

    nodes: int
    edges: int
    dimension: int
    rows: int
    method: str
    bits: int
    runtime: str
    rounds: int
    converged: bool
    status: str
    objective: float | None
    optimum: float | None
    relative_gap: float | None
    residual: float | None
    r2: float | None
    accuracy: float | None
    classes: list[str] | None
    coefficients: dict[str, float] = field(repr=False)
    saturated: int
    bytes: Bytes
    seconds: Seconds
    round_latency_ms: Latency
    tcp: Tcp | None
    recoveries: int
    parameters: dict[str, float]
    seed: int
    settings: dict[str, Any] = field(repr=False)
    command: str | None = field(repr=False)
    warnings: list[str]

    node: NDArray[Any] = field(repr=False)
    x: Floats = field(repr=False)
    z: Floats = field(repr=False)
    records: dict[str, Records] = field(repr=False)
    _topology: Topology = field(repr=False)
    # Runs of release 1 lack the keys from here on.
    batched: bool | None = None
    resumed_from: int | None = None
    shipping: Shipping | None = None
    relayed_bytes: int | None = None
    test: HeldOut | None = None
    standard_errors: dict[str, float] | None = field(default=None, repr=False)
    training: TrainingScores | None = None
    present: list[str] = field(default_factory=list, repr=False)
    events: list[dict[str, Any]] = field(default_factory=list, repr=False)
    parts: list[list[str]] | None = field(default=None, repr=False)
    delivery: Delivery | None = None
    masked: bool = False
    timeline: Timeline | None = None
    message_vectors: int | None = None
    _unsent: dict[str, NDArray[Any]] = field(default_factory=dict, repr=False)
    """A neural network's buffers and more: see `torch/saved_model.py`."""
    _model: "FittedModel | None" = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not self.present:
            object.__setattr__(self, "present", self.node.tolist())

    @property
    def _present_rows(self) -> NDArray[Any]:
        """Whether each row of `x` and `z` is that of a node which is present."""
        return np.isin(self.node, self.present)

    @property
    def _quantized(self) -> bool:
        return self.training.quantized if self.training else self.bits != 64

    def predict(self, X: Any) -> NDArray[Any]:
        """Predicts each row's target: a number, a mean count, or a class.

        Args:
            X: A data frame with the columns that were fitted, or an array with them in order.
                Text and missing cells are treated as they were in the fit.

        Returns:
            An entry for each row. A row with an unseen category, or a missing cell that the model
            cannot fill, gets NaN (None among labels that are text) and a warning.

        Raises:
            InputError: A column is lacking, or the run has no model.
        """
        from netqdsg.results.predictions import predict_array

        return predict_array(self._model, X).values

    def predict_proba(self, X: Any) -> Floats:
        """Under the logistic loss: each row's chance of each of `classes`.

        Args:
            X: As for `predict`.
        """
        from netqdsg.results.predictions import predict_array

        if (chances := predict_array(self._model, X).chances) is None:
            raise InputError("Only the logistic loss gives probabilities: use predict.")
        return chances

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints, and `result.json` holds."""
        cells: dict[str, Any] = {"format": FORMAT}
        for name in (each.name for each in fields(self)):
            if name not in ("node", "x", "z", "records", "_topology", "_model", "_unsent"):
                value = getattr(self, name)
                cells[name] = asdict(value) if name in PARTS and value else copy(value)
        plain: dict[str, Any] = json_safe(cells)
        return plain


PARTS = {
    "bytes": Bytes,
    "seconds": Seconds,
    "round_latency_ms": Latency,
    "tcp": Tcp,
    "shipping": Shipping,
    "test": HeldOut,
    "training": TrainingScores,
    "delivery": Delivery,
    "timeline": Timeline,
}
