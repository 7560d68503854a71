"""A small problem, plug-ins, and the ways to run them that must all agree."""

import networkx as nx
import numpy as np

import netqdsg

GRAPH = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3), (4, 5)])
ARCS = nx.DiGraph([(i, (i + 1) % 6) for i in range(6)] + [(0, 2), (2, 4), (3, 2)])
WAYS = sorted([*GRAPH.edges, *(edge[::-1] for edge in GRAPH.edges)])
D = 10
_RANDOM = np.random.default_rng(11)
ROWS, TARGET = _RANDOM.standard_normal((6, 12, D)), _RANDOM.standard_normal((6, 12))
PROBLEM = netqdsg.Problem.from_arrays(
    ROWS.reshape(-1, D),
    TARGET.ravel(),
    nodes=np.repeat(np.arange(6), 12),
    intercept=False,
    standardize=False,
)
WEIGHTS = np.zeros((6, 6))
for _i, _j in WAYS:
    WEIGHTS[_i, _j] = 1 / (2 * max(GRAPH.degree[_i], GRAPH.degree[_j]))
LAPLACIAN = np.diag(WEIGHTS.sum(axis=1)) - WEIGHTS


def gradients(x):
    return np.array([2 * ROWS[i].T @ (ROWS[i] @ x[i] - TARGET[i]) for i in range(6)])


def run(method, runtime="sim", topology=GRAPH, problem=PROBLEM, **options):
    options = {"rounds": 25, "tol": 0, "seed": 3} | options
    return netqdsg.solve(problem, topology, method, runtime=runtime, **options)


def assert_same(one, other):
    assert one.x.tobytes() == other.x.tobytes()
    for column in ("sent_bytes", "received_bytes", "payload_bytes"):
        assert one.records["links"][column].tolist() == other.records["links"][column].tolist()
    assert one.seconds.predicted == other.seconds.predicted


def network(name, folder):
    """The options for a kind of network with a barrier."""
    events = folder / "events.csv"
    events.write_text("round,event,node,peer\n4,down,1,3\n7,leave,5\n12,up,1,3\n15,join,5\n")
    return {
        "plain": {},
        "varying": {"varying": "matching"},
        "events": {"events": events},
        "one-way": {"directed": True, "topology": ARCS},
        "one-way varying": {"directed": True, "topology": ARCS, "varying": "drop=30%"},
    }[name]


class Gossip(netqdsg.Method):
    bounded = False

    def start(self):
        return {"x": self.local.start()}

    def update(self, state, round_, sent, disagreement):
        return {"x": state["x"] - disagreement / 4 - 0.004 * self.local.subgradient(state["x"])}


class Threshold(netqdsg.Quantizer):
    """Nine bytes for each change above the threshold. Places are shifted by the sender's number."""

    variable_length = True
    parameters = {"threshold": 0.02}  # noqa: RUF012
    ENTRY = np.dtype([("place", "u1"), ("value", "<f8")])

    def encode(self, values, reference, round_):
        messages = []
        for node, row, last in zip(self.nodes, values, reference, strict=True):
            places = np.flatnonzero(np.abs(row - last) > self.parameters["threshold"])
            entries = list(zip(places + node, row[places], strict=True))
            messages.append(np.array(entries, self.ENTRY).tobytes())
        return messages, 0

    def decode(self, messages, reference, round_, senders):
        values = reference.copy()
        for row, message, sender in zip(values, messages, senders, strict=True):
            entries = np.frombuffer(message, self.ENTRY)
            row[entries["place"] - sender] = entries["value"]
        return values


class LinkGossip(netqdsg.LinkMethod):
    """`Gossip`, link by link."""

    bounded = False

    @classmethod
    def unfit_for(cls, network):
        return "it needs an answer on each link" if network == "--directed" else None

    def start(self):
        return {"x": self.local.start()}

    def message(self, state, round_, link):
        return {"x": state["x"]}

    def update(self, state, round_, sent, received):
        weights, x = self.links.weights, state["x"]
        pull = sum(weights[link] * (sent[link]["x"] - each["x"]) for link, each in received.items())
        return {"x": x - pull / 4 - 0.004 * self.local.subgradient(x)}
