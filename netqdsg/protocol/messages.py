"""Control messages. Each is a msgpack array: its place in `_KINDS`, then its fields in order.

The classes do without generated comparisons, which would add to the start of every worker.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netqdsg.arrays import Floats, Ints
from netqdsg.graph.entries import Entries
from netqdsg.graph.traces import Trace
from netqdsg.graph.varying import VaryingSpec
from netqdsg.inputs.schema.statements import Contents, Selection, Summary
from netqdsg.methods.snapshot import NodeArrays, Snapshot
from netqdsg.methods.spec import RunSpec
from netqdsg.methods.stepper import Change
from netqdsg.methods.timetable import Timetable
from netqdsg.problem.formulation import Formulation
from netqdsg.problem.labels import Labels
from netqdsg.problem.model import Model
from netqdsg.problem.rows import Rows
from netqdsg.problem.scaling import Moments
from netqdsg.problem.traits import Traits
from netqdsg.protocol import codec
from netqdsg.protocol.framing import ProtocolError, body_of, body_start, frame
from netqdsg.protocol.schedule import Schedule

FRAME_LIMIT = 2**32 - 1
NO_HOST = -1


@dataclass(eq=False, repr=False)
class SiteInfo:
    """What a site says about the table that it keeps."""

    file: str
    """Its name, without the folder."""
    fingerprint: str
    """Of the table as the site's own options read it."""
    trouble: str | None
    """Why those could not read it."""


@dataclass(eq=False, repr=False)
class Join:
    """A worker's first message: the nodes that it asks for, and where neighbours can reach it."""

    claims: list[str]
    host: str
    port: int
    site: SiteInfo | None
    extensions: list[str]
    """The user's objective, method and quantizer that this worker was started with."""
    launch: int | None
    """Its number with the launcher that started it."""
    everywhere: bool = False
    """Whether it listens on all of its host's addresses."""
    allows_relay: bool = True
    token: int = 0
    """Names it on a second connection: see `drivers.worker.busy`."""
    on_disk: list[int] = field(default_factory=list)
    """The nodes whose files it has."""
    dialled: int = 0
    """The bytes on the wire of its tries before the coordinator was there."""


@dataclass(eq=False, repr=False)
class Inspect:
    """Asks a site for the `Summary` of its table, under these options and its own."""

    options: dict[str, Any]
    masked: bool = False
    """Whether the run has `--mask`."""
    fingerprint: str = ""
    """What this node's site last said in `Selected`, so that it can leave out rows added since."""


@dataclass(eq=False, repr=False)
class AskHashes:
    """Asks a site for the `Hashes` of these columns' values."""

    columns: list[str]


@dataclass(eq=False, repr=False)
class Hashes:
    by_column: dict[str, list[int]]


@dataclass(eq=False, repr=False)
class Selected:
    """Answers a `Selection`."""

    contents: Contents
    fingerprint: str
    """Of the rows in use."""


@dataclass(eq=False, repr=False)
class Encode:
    """Gives a site the categories, and asks for the `Encoded` rows' labels."""

    categories: list[list[str]]
    wants_labels: bool
    without_base: str | None = None
    """The text column that has a feature for its first category too."""


@dataclass(eq=False, repr=False)
class Encoded:
    labels: Labels | None


@dataclass(eq=False, repr=False)
class Prepare:
    """Has a site make its target numeric, check its rows and hold some out. See `Prepared`."""

    model: Model
    classes: list[str] | None
    positive: str | None
    """From a schema file. A site's own rule wins."""
    hold_out: tuple[float, int, int] | None
    """The fraction, the seed, and the site's node."""
    gaps: list[str] | None
    """If any site imputes: the columns that have cells to fill."""
    hide_categories: bool


@dataclass(eq=False, repr=False)
class Prepared:
    held_out: int
    sums: Floats | None
    """For imputing: see `problem.cells.column_sums`."""
    categories: list[int]
    """Which of them its fitted rows have. All ones where they are hidden."""


@dataclass(eq=False, repr=False)
class Survey:
    """Gives a site the means to impute, and asks for its `Surveyed` rows."""

    means: dict[str, float]
    unfitted: dict[str, list[str]]


@dataclass(eq=False, repr=False)
class Surveyed:
    moments: Moments
    gzipped: int
    """The bytes of its rows, if it were to ship them."""
    all_gzipped: bool
    """False if that is predicted from some of them."""


@dataclass(eq=False, repr=False)
class Describe:
    """Asks a site for its `Traits`."""

    formulation: Formulation


@dataclass(eq=False, repr=False)
class Evaluate:
    """Asks a site for its loss at each point, and its scores at the last, which is the answer."""

    points: Floats
    centre: float
    """See `problem.scores`."""
    gradient_bytes: int = 0
    """For each number of `Evaluated.gradient`: 4 or 8, or 0 to leave it out."""


@dataclass(eq=False, repr=False)
class Evaluated:
    losses: Floats
    scores: Floats
    """A row of sums for the rows fitted, and one for any held out."""
    class_sides: Ints | None
    """Where a column could separate the classes: see `problem.separation`."""
    gradient: Floats | NDArray[np.float32] | None = None
    """At the answer: see `problem.gradient_check`. Those of several sites add up."""


@dataclass(eq=False, repr=False)
class ScoreModel:
    """Asks for a neural network's `ModelScores`, on each node's held-out rows."""

    weights: NDArray[Any]
    module_state: bytes


@dataclass(eq=False, repr=False)
class ModelScores:
    scores: Floats


@dataclass(eq=False, repr=False)
class AskKey:
    """Asks a site for a fresh `Key`, which serves the next `AskSum` alone."""


@dataclass(eq=False, repr=False)
class Key:
    public: bytes


@dataclass(eq=False, repr=False)
class AskSum:
    """Asks a site for its `MaskedSum` of a statistic: see `drivers.worker.masked_answers`."""

    statistic: str
    question: Prepare | Survey | Describe | Evaluate | None
    """The site answers it first, and keeps the answer to itself."""
    centres: Floats | None
    """For sums of squares."""
    neighbours: tuple[bytes, bytes]
    """The keys of the sites before and after it on the ring."""
    parties: int
    size: int
    """These two are as in `masks.fixed_point`."""


@dataclass(eq=False, repr=False)
class MaskedSum:
    message: bytes


@dataclass(eq=False, repr=False)
class Deliver:
    """Tells a site that the answer which it evaluated is the model. Answered by `Ready`."""

    converged: bool
    unfitted: dict[str, list[str]]
    """As in `Survey`, but over the sites that are present at the end."""
    answer: Floats | None = None
    """For a site that has not evaluated it."""


@dataclass(eq=False, repr=False)
class NodeSetup:
    """Some nodes that are present in a stage, with all that their cores are made from."""

    spec: RunSpec
    entries: Entries
    weights: Floats
    """Each entry's value in L."""
    timetables: tuple[Timetable, Timetable] | None
    """For each entry's outgoing direction, and its incoming one, in rounds since the network last
    changed. None if a `Method` uses every link."""
    varying: VaryingSpec | None
    schedule: Schedule
    rows: Rows | None
    """On the wire it is None, since `Start` deals the rows."""
    batched: bool
    """Whether the nodes share one array operation."""
    barrier: bool
    """Whether the coordinator releases each round."""
    round: int
    state: NodeArrays
    """Empty in a new run."""
    references: NodeArrays
    """Where nodes broadcast, a row for each entry."""
    change: Change | None
    saved_rounds: Ints
    """The round in which each node last ran, or -1 if it never has. Empty in round 0."""
    from_disk: bool = False
    """Whether the state and the references are in the worker's own files instead."""
    any_link: bool = True
    """Whether any link of the whole network works."""
    skips: bool = False
    """Whether the worker leaves out the barrier in its idle rounds: see `protocol.barrier`."""
    collect_bits: int = 0
    """Above 0, the outputs of a final `Saved` are packed: see `methods.collecting`."""

    @property
    def nodes(self) -> Ints:
        return self.entries.nodes


@dataclass(eq=False, repr=False)
class DatagramRoutes:
    """For `--runtime udp`."""

    nonce: bytes
    """Makes the epoch's keys differ from any other's."""
    labels: Ints
    """For each link that is made: its opposite end's place among those of that end's worker."""


@dataclass(eq=False, repr=False)
class Routes:
    """Where a worker's neighbours are."""

    hosts: Ints
    """The worker that holds each entry's column, or `NO_HOST` where the link is not made."""
    worker: int
    addresses: dict[str, tuple[str, int]]
    """By worker number, for those that it has links to and may dial. An empty host is the
    coordinator's."""
    multiplex: bool
    datagrams: DatagramRoutes | None = None
    names: dict[str, str] | None = None
    """For a site's log: each neighbour's id, by its number."""


@dataclass(eq=False, repr=False)
class Emulation:
    """A row of link settings for each entry, and the seconds that each node adds to a round."""

    links: Floats
    slow: Floats
    coordinator: Floats | None
    traces: list[Trace | None] = field(default_factory=list)
    """The run's, with None for those that only other workers' links follow."""


@dataclass(eq=False, repr=False)
class TraceTime:
    """Sent as a stage's rounds begin: the seconds of rounds so far, from which traces go on."""

    seconds: float


@dataclass(eq=False, repr=False)
class Start:
    """Begins an epoch, which is a stretch of stages on the same sockets. Answered by `Ready`."""

    epoch: int
    held: Entries
    """Of all the worker's nodes, present or not. `routes` and `emulation` go by them."""
    rows: Rows | None
    """Theirs. None if there are none to deal, or the worker has them from an earlier epoch."""
    setup: NodeSetup | None
    """None if none of its nodes is present."""
    routes: Routes
    emulation: Emulation | None
    seed: int
    round: int
    deadline: float
    """The seconds that a round may take."""
    longest_frame: int
    longest_stall: float
    """How long a sound link may take no bytes, because its receiver is busy."""
    to_disk: bool
    """Whether the worker keeps its nodes' state in files, and sends only what a result needs."""
    no_barrier: bool
    timeline: int = 0
    """How many of the epoch's rounds to record for `--timeline`."""


@dataclass(eq=False, repr=False)
class Restage:
    """Begins the next stage from a checkpoint, on the same sockets. Answered by `Ready`."""

    setup: NodeSetup | None


@dataclass(eq=False, repr=False)
class Patch:
    """New values for some places in an array."""

    places: list[int]
    values: list[Any]


@dataclass(eq=False, repr=False)
class Relink:
    """Begins a stage in which only links differ, from the state that the nodes have.

    It holds only what differs from the last `NodeSetup`. Answered by `Ready`.
    """

    round: int
    last_round: int
    tolerance: float
    biased: bool
    same_nodes: bool
    any_link: bool
    parameters: dict[str, float]
    arrays: list[Patch]
    """For the weights, and then `first` and `period` of each timetable."""
    new: list[list[int]]
    """The places at which `Change.new_in` and `new_out` are true."""
    idle: list[int] | None
    """See `VaryingSpec`."""
    skips: bool = False


@dataclass(eq=False, repr=False)
class Connect:
    """Every worker is listening: dial the links. Answered by `Ready`."""


@dataclass(eq=False, repr=False)
class Unreached:
    """A worker could not dial this other one, and has stopped trying."""

    peer: int
    reason: str


@dataclass(eq=False, repr=False)
class DialBack:
    """That worker could not dial you, so dial its share of your links too."""

    peer: int


@dataclass(eq=False, repr=False)
class Relay:
    """Neither can dial the other, so what is left of your links goes through the coordinator."""

    peer: int


@dataclass(eq=False, repr=False)
class Relayed:
    """A link's bytes. The coordinator turns `peer` from the receiver into the sender."""

    peer: int
    route: tuple[int, int]
    """As the receiver knows it."""
    data: bytes


@dataclass(eq=False, repr=False)
class Ready:
    """Answers `Start`, `Connect`, `Restage`, `Relink` and `Deliver`."""


@dataclass(eq=False, repr=False)
class Allow:
    """Nodes may go on until they have done this many rounds."""

    rounds: int


@dataclass(eq=False, repr=False)
class Arrived:
    """All of a worker's nodes have their neighbours' messages of this round."""

    round: int


@dataclass(eq=False, repr=False)
class Release:
    """All frames of this round have come, so nodes may update, and send those of the next."""

    round: int


@dataclass(eq=False, repr=False)
class Report:
    """What a worker measured, sent after the rounds that the `Schedule` names."""

    round: int
    timings: list[int]
    """Five sums over nodes for each round since the last message; see `store.history`."""
    residuals: Floats | None
    outputs: Floats | None


@dataclass(eq=False, repr=False)
class Pace:
    """With no barrier, in steps of all the worker's nodes together since the stage began."""

    tell_at: int
    """When to send `Reached`, or 0 for never."""
    stop_at: int
    shortest_step: float = 0.0
    """The least seconds between one node's steps."""
    least_round: int = 0
    """A node whose count of rounds is lower skips ahead to this."""


@dataclass(eq=False, repr=False)
class Poll:
    """With no barrier: asks how things stand now. Answered by `Polled`."""

    check: int
    """Numbers the residuals that are wanted, or is 0 for none."""
    sample: bool


@dataclass(eq=False, repr=False)
class Polled:
    """The counts are over the worker's nodes, since the stage began."""

    steps: int
    exchanges: int | None
    """The fewest messages that were stepped on from any one link."""
    fewest_steps: int | None
    """Of any one node that has a link."""
    latest_round: int
    """Of any one node."""
    compute: int
    """In microseconds."""
    payload: int
    link_bytes: int
    residuals: Floats | None
    outputs: Floats | None


@dataclass(eq=False, repr=False)
class FrameSizes:
    """Where frames differ in size, so that time can be predicted: those whose size was new."""

    changes: list[int]
    """Four numbers for each: the round, the sender, the receiver and the size."""


@dataclass(eq=False, repr=False)
class AskClock:
    """For `--timeline`. Answered at once by `Clock`."""

    asked: float


@dataclass(eq=False, repr=False)
class Clock:
    asked: float
    read: float
    """The worker's own clock, in seconds."""


@dataclass(eq=False, repr=False)
class TimelinePart:
    """Goes ahead of each `Counters`, with what was recorded since the last one."""

    zero: float
    end: float
    """These two are on the worker's clock. The tables' times count from `zero`."""
    rounds: int
    """How many of the epoch's are recorded so far."""
    tables: list[bytes]
    """See `protocol.timeline`."""


@dataclass(eq=False, repr=False)
class Counters:
    """Totals since the epoch began; see `store.totals` for the columns.

    Times are in microseconds, since whole numbers are shorter on the wire.
    """

    links: Ints
    nodes: Ints
    overhead: int
    """Handshakes and TLS on the link sockets."""
    tls: int
    kernel: list[int] | None
    deliveries: Ints | None = None
    """Where messages can be lost."""
    rejected: int = 0
    wire: list[tuple[int, int, int]] | None = field(default_factory=list)
    """For each worker that it has TCP links with: its number, and the bytes sent to it and received
    from it, with headers. None where the system does not say."""


@dataclass(eq=False, repr=False)
class Save:
    """Asks for the state after this many rounds. Answered by `Saved`, or `Missed` if too late."""

    round: int
    whole: bool
    """False if the state is wanted only for the result, and not to go on from."""
    final: bool


@dataclass(eq=False, repr=False)
class Saved:
    round: int
    timings: list[int]
    snapshot: Snapshot
    counters: Counters
    final: bool


@dataclass(eq=False, repr=False)
class SavedPart:
    """Goes ahead of a final `Saved`, with one node's long vectors, so that no message is huge."""

    snapshot: Snapshot


@dataclass(eq=False, repr=False)
class Written:
    """The files of this round are on the worker's disk."""

    round: int


@dataclass(eq=False, repr=False)
class Missed:
    round: int
    reached: int


@dataclass(eq=False, repr=False)
class Committed:
    """The checkpoint of this round is safe, so a worker may drop older state."""

    round: int


@dataclass(eq=False, repr=False)
class Halt:
    """Start no new round. Answered by `Reached`."""


@dataclass(eq=False, repr=False)
class Reached:
    rounds: int


@dataclass(eq=False, repr=False)
class Abort:
    """Ends the epoch at once. Answered by `Aborted`."""


@dataclass(eq=False, repr=False)
class Aborted:
    counters: Counters | None
    waiting_for: list[tuple[int, int, int]]
    """For each message that is overdue: its receiver, its sender, and its round or else -1."""
    sent_rounds: dict[str, int]
    """For each node: the rounds whose messages it has sent. Empty with no barrier."""


@dataclass(eq=False, repr=False)
class Fault:
    """Something went wrong at these nodes, or at the whole worker if there are none."""

    kind: str
    """`link` and `silence` can be recovered from; `input` and `run` end the run."""
    reason: str
    nodes: list[int]
    """For the first two kinds: the two ends of each link that failed, in turn."""


@dataclass(eq=False, repr=False)
class Heartbeat:
    """A sign of life where there is no other traffic: see `protocol.liveness`."""

    pause: float


@dataclass(eq=False, repr=False)
class Welcome:
    """Answers `Join`, with the seconds of silence after which either end is taken for gone."""

    timeout: float


@dataclass(eq=False, repr=False)
class Ping:
    """Answered at once by `Progress`."""


@dataclass(eq=False, repr=False)
class Progress:
    """The rounds that a worker has done, or with no barrier its steps."""

    rounds: int


@dataclass(eq=False, repr=False)
class Bye:
    """Tells a worker to exit with this status."""

    status: int
    reason: str


SITE_QUESTIONS = (
    *(Inspect, AskHashes, Selection, Encode, Prepare, Survey),
    *(Describe, Evaluate, Deliver, AskKey, AskSum),
)
# Append only: a message's place here is its tag on the wire.
_KINDS: tuple[type, ...] = (
    *(Arrived, Release, Allow, Report, Heartbeat, Save, Saved, Missed, Committed, Halt, Reached),
    *(Join, Start, Connect, Ready, Abort, Aborted, Fault, Bye),
    *(Inspect, Summary, AskHashes, Hashes, Selection, Selected, Encode, Encoded),
    *(Prepare, Prepared, Survey, Surveyed, Describe, Traits, Evaluate, Evaluated, Deliver),
    *(FrameSizes, Unreached, DialBack, Relay, Relayed, Written, SavedPart),
    *(Pace, Poll, Polled, Restage, Relink, AskKey, Key, AskSum, MaskedSum),
    *(TraceTime, AskClock, Clock, TimelinePart),
    *(ScoreModel, ModelScores),
    *(Welcome, Ping, Progress),
)
_TAGS = {kind: tag for tag, kind in enumerate(_KINDS)}


def encode(message: Any) -> bytes:
    return frame(codec.dumps([_TAGS[type(message)], *vars(message).values()]))


def kind_of(body: bytes) -> type:
    """Without decoding the rest. The tag follows the array's header, of one byte or three."""
    tag = body[3:4] if body[:1] == b"\xdc" else body[1:2]
    if not tag or tag[0] >= len(_KINDS):
        raise ProtocolError("a control message is of no known kind")
    return _KINDS[tag[0]]


def is_bye(whole: bytes) -> bool:
    return kind_of(body_of(whole[:12])) is Bye


def worth_compressing(whole: bytes) -> bool:
    """A short message would only be delayed. Packed bits and many nodes' floats hardly shrink."""
    if len(whole) < 24:
        return False
    kind = kind_of(body_of(whole[:12]))
    return kind not in (Relayed, TimelinePart) and (kind is not Report or len(whole) < 4096)


def decode(whole: bytes) -> Any:
    match codec.loads(memoryview(whole)[body_start(whole) :]):
        case [int(tag), *fields] if 0 <= tag < len(_KINDS):
            return codec.build(_KINDS[tag], fields)
    raise ProtocolError("a control message is of no known kind")
