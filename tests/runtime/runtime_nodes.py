"""Node cores with no runtime around them, and a method that uses all that a link can do."""

import numpy as np
from first_stage import first_stage

from netqdsg import Problem
from netqdsg.drivers.sim.isolated import whole_group
from netqdsg.methods.link_method import LinkMethod, Raw
from netqdsg.methods.timetable import NEVER, Timetable


def cores_of(topology, clock=lambda: 0.0, **options):
    stage, start = first_stage(Problem.synthetic(3), topology, **{"method": "qdsg", **options})
    return whole_group(stage, start).cores(clock)


def deliver(cores, sender):
    for neighbour, frame in zip(sender.neighbours, sender.send(), strict=True):
        if frame:
            receiver = cores[neighbour]
            receiver.inbox.links[receiver.neighbours.index(sender.node)].receive(frame)


def timing(sender, receiver):
    """The first round and the period. The link between 1 and 3 is never used."""
    if {sender, receiver} == {1, 3}:
        return NEVER, 1
    return (sender + 2 * receiver) % 3, 1 + (sender + receiver) % 3


def content(sender, receiver, round_, x):
    """Nothing, a vector, some bytes, or both: different on every link and in every round."""
    kind = (sender + round_ // 2) % 4
    vector = {"vector": x + receiver} if kind & 1 else {}
    return vector | ({"note": bytes([sender]) * (1 + 50 * (round_ % 5))} if kind & 2 else {})


class Chatter(LinkMethod):
    """x moves towards what it hears. `heard` has a row for each link, and `log` keeps growing."""

    bounded = False

    @classmethod
    def timetable(cls, nodes, senders, receivers):
        pairs = [timing(*ends) for ends in zip(senders, receivers, strict=True)]
        return Timetable(*np.array(pairs, int).reshape(-1, 2).T)

    def streams(self, quantizer):
        return {"note": Raw(header=1000), "vector": quantizer}

    def start(self):
        x = np.arange(self.local.shape[1])[None] / (1.0 + self.local.nodes[0])
        return {"x": x, "heard": np.zeros((len(self.links.neighbours), 1)), "log": np.zeros((0, 1))}

    def message(self, state, round_, link):
        return content(self.local.nodes[0], self.links.neighbours[link], round_, state["x"][0])

    def update(self, state, round_, sent, received):
        x, heard, log = state["x"], state["heard"].copy(), state["log"]
        for link, message in received.items():
            if "vector" in message:
                x = x + self.links.weights[link] * (message["vector"] - x)
            heard[link] += sum(message.get("note", b""))
            x = x + heard[link] / 1e4
        for message in sent.values():
            if "vector" in message:
                log = np.vstack([log, message["vector"][:1]])
        return {"x": x + log.sum() / 1e4, "heard": heard, "log": log}
