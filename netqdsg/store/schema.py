"""The records of a checkpoint file, apart from the classes that the code works with.

A released record never changes. To store more, add a record for the next format here, and a
migration to it in `checkpoint_file.py`. docs/formats.md says what each field holds.
"""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints


@dataclass(eq=False, repr=False)
class ModelV1:
    loss: str
    huber_delta: float
    l1: float
    l2: float
    box: tuple[float, float] | None
    ball: float | None
    simplex: bool
    intercept: bool
    standardize: bool


@dataclass(eq=False, repr=False)
class ScalingV1:
    centres: Floats
    scales: Floats
    target_centre: float
    target_scale: float
    intercept: bool


@dataclass(eq=False, repr=False)
class FormulationV1:
    model: ModelV1
    scaling: ScalingV1
    nodes: int
    natural: Floats
    bounded: bool


@dataclass(eq=False, repr=False)
class TuningV1:
    bits: int
    range: str | float
    step: str
    seed: int
    parameters: dict[str, float]


@dataclass(eq=False, repr=False)
class RunSpecV1:
    method: str
    quantizer: str | None
    formulation: FormulationV1
    tuning: TuningV1
    rounds: int
    tolerance: float
    first_value: float


@dataclass(eq=False, repr=False)
class StoppingRuleV1:
    tolerance: float
    first_value: float
    checked: int
    passes: int
    residual: float
    diverged: bool


@dataclass(eq=False, repr=False)
class HistoryV1:
    rule: StoppingRuleV1
    rounds: int
    width: int
    table: Floats
    latency_counts: Ints
    curve: list[list[float]]
    reached_target: bool


@dataclass(eq=False, repr=False)
class TotalsV1:
    links: Floats
    nodes: Floats
    control: dict[str, int]
    kernel: list[int] | None
    seconds: float
    recoveries: int


@dataclass(eq=False, repr=False)
class CheckpointV1:
    run: str
    inputs: str
    recipe: RunSpecV1
    round: int
    state: dict[str, Floats]
    outputs: Floats
    saturated: int
    history: HistoryV1
    ledger: TotalsV1


@dataclass(eq=False, repr=False)
class NodeArraysV2:
    arrays: dict[str, NDArray[Any]]
    counts: dict[str, Ints]


@dataclass(eq=False, repr=False)
class TimetableV2:
    first: Ints
    period: Ints


@dataclass(eq=False, repr=False)
class TuningV2(TuningV1):
    fixed_bits: bool
    batch_size: int | None
    local_steps: int | None


@dataclass(eq=False, repr=False)
class TrainingSpecV2:
    weight_sums: list[float]
    test_fraction: float | None


@dataclass(eq=False, repr=False)
class ModelV2(ModelV1):
    quantile: float | None
    classes: int


@dataclass(eq=False, repr=False)
class ScalingV2(ScalingV1):
    mean_weight: float
    classes: int
    slope_sets: int


@dataclass(eq=False, repr=False)
class FormulationV2(FormulationV1):
    model: ModelV2
    scaling: ScalingV2
    start: Floats | None


@dataclass(eq=False, repr=False)
class RunSpecV2(RunSpecV1):
    formulation: FormulationV2
    tuning: TuningV2
    training: TrainingSpecV2 | None


@dataclass(eq=False, repr=False)
class StoppingRuleV2(StoppingRuleV1):
    reported: bool
    stalled: bool
    any_offset: bool


@dataclass(eq=False, repr=False)
class HistoryV2(HistoryV1):
    rule: StoppingRuleV2
    size_changes: list[int]
    training: list[list[float]]


@dataclass(eq=False, repr=False)
class TotalsV2(TotalsV1):
    relayed: int


@dataclass(eq=False, repr=False)
class CheckpointV2:
    run: str
    inputs: str
    probes: Floats | None
    site_hashes: list[str] | None
    on_disk: bool
    spec: RunSpecV2
    timetable: TimetableV2 | None
    round: int
    state: NodeArraysV2
    references: NodeArraysV2
    outputs: NDArray[Any]
    saturated: int
    history: HistoryV2
    totals: TotalsV2


@dataclass(eq=False, repr=False)
class HistoryV3(HistoryV2):
    events: list[list[int]]
    exchanges: int
    rho_share: float
    simulated: list[list[float]]


@dataclass(eq=False, repr=False)
class TotalsV3(TotalsV2):
    deliveries: Floats | None
    rejected: int


@dataclass(eq=False, repr=False)
class CheckpointV3(CheckpointV2):
    history: HistoryV3
    totals: TotalsV3
    site_tables: list[str] | None


@dataclass(eq=False, repr=False)
class StoppingRuleV4(StoppingRuleV2):
    unconfirmed: int


@dataclass(eq=False, repr=False)
class HistoryV4(HistoryV3):
    rule: StoppingRuleV4


@dataclass(eq=False, repr=False)
class CheckpointV4(CheckpointV3):
    history: HistoryV4


@dataclass(eq=False, repr=False)
class TuningV5(TuningV2):
    masked: bool


@dataclass(eq=False, repr=False)
class RunSpecV5(RunSpecV2):
    tuning: TuningV5


@dataclass(eq=False, repr=False)
class HistoryV5(HistoryV4):
    iterates: list[Floats]


@dataclass(eq=False, repr=False)
class PieceV5:
    epoch: int
    rounds: int
    rounds_before: int
    predicted: bool
    zero: float
    end: float
    clock_offset: float
    clock_error: float
    tables: list[bytes]


@dataclass(eq=False, repr=False)
class TotalsV5(TotalsV3):
    timeline: list[PieceV5]
    wire: int | None


@dataclass(eq=False, repr=False)
class CheckpointV5(CheckpointV4):
    totals: TotalsV5
    history: HistoryV5
    spec: RunSpecV5
