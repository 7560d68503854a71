"""Peers on real sockets in one event loop, which is much quicker than a process for each."""

import asyncio
import contextlib
import io
import socket
from dataclasses import dataclass

import numpy as np

from netqdsg.cli import peer as command
from netqdsg.drivers import clock
from netqdsg.inputs.topologies import load_topology

SECRET = "a secret for these tests alone"
COLUMNS = "a,b,c,y"


def make_rows(count, labels=False, seed=0):
    random = np.random.default_rng(seed)
    features = (random.normal(size=(count, 3)) * [1, 10, 0.1] + [0, 50, 0]).round(3)
    target = features @ [2, -0.3, 8] + 15 + random.normal(size=count)
    return np.column_stack([features, target > 0 if labels else target.round(3)])


def write_parts(folder, rows, nodes, header=COLUMNS):
    parts = np.array_split(rows, nodes)
    for node, part in enumerate(parts):
        np.savetxt(folder / f"{node}.csv", part, "%.10g", ",", header=header, comments="")
    return parts


def least_squares(rows):
    design = np.column_stack([rows[:, :-1], np.ones(len(rows))])
    return np.linalg.lstsq(design, rows[:, -1], rcond=None)[0]


def neighbours_of(spec):
    """Each link is named by its lower end."""
    topology = load_topology(spec)
    return [topology.edges[topology.edges[:, 0] == x, 1].tolist() for x in range(topology.size)]


@dataclass
class Member:
    result: object = None
    part: object = None
    ending: object = None
    error: Exception | None = None

    @property
    def coefficients(self):
        return np.array(list(self.result.coefficients.values()))


class Group:
    """Peer N has the file N.csv in `folder`."""

    def __init__(self, folder, spec):
        self.folder, self.neighbours = folder, neighbours_of(spec)
        self.members = [Member() for _ in self.neighbours]
        self._holders = [socket.socket() for _ in self.neighbours]
        for holder in self._holders:
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind(("127.0.0.1", 0))
        self.ports = [holder.getsockname()[1] for holder in self._holders]
        (folder / "key").write_text(SECRET)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for holder in self._holders:
            holder.close()

    def options(self, node):
        return {
            "node": str(node),
            "peers": len(self.members),
            "listen": f"127.0.0.1:{self.ports[node]}",
            "neighbour": tuple(f"127.0.0.1:{self.ports[x]}" for x in self.neighbours[node]),
            "data": str(self.folder / f"{node}.csv"),
            "state": str(self.folder / f"state{node}"),
            "secret_file": str(self.folder / "key"),
        }

    def _made(self, node, options):
        member = self.members[node]
        peer, run = command.make_peer(self.options(node) | options)
        save = run._show

        def keep(result, part):
            member.result, member.part = result, part
            with contextlib.redirect_stdout(io.StringIO()):
                save(result, part)

        run._show = keep

        async def take_part():
            try:
                member.ending = await peer.run()
            except Exception as error:
                member.error = error

        return take_part()

    def run(self, own=None, absent=(), beside=None, **options):
        """`own` has further options by node, and `beside` is awaited meanwhile."""

        async def all_peers():
            # The highest first, so that every dial is answered.
            nodes = [x for x in reversed(range(len(self.members))) if x not in absent]
            work = [self._made(x, options | (own or {}).get(x, {})) for x in nodes]
            async with asyncio.timeout(120):
                await asyncio.gather(*work, *([beside()] if beside else []))

        with self:
            clock.run(all_peers())
        return [member for node, member in enumerate(self.members) if node not in absent]


def fit(folder, spec, **options):
    """The first peer's part, after checking that all have ended well with the same result."""
    members = Group(folder, spec).run(**options)
    for member in members:
        assert member.error is None, repr(member.error)
        assert member.ending.status == 0, member.ending.reason
        own = {"settings": None, "command": None}
        assert member.result.to_json() | own == members[0].result.to_json() | own
    return members[0]
