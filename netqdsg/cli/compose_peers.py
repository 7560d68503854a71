"""`netqdsg compose --peers`: what each peer is given, and each link's addresses."""

import hashlib
import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

import numpy as np

from netqdsg.api.prepare import prepare
from netqdsg.api.problem import MODEL_OPTIONS, Problem, at_sites
from netqdsg.cli.compose_file import Role, peers_file
from netqdsg.cli.compose_options import arguments, checked, move_inside
from netqdsg.cli.compose_rows import DEALING, reading_options
from netqdsg.cli.container import OWN, ROWS, SCHEMA_FILE, service_names
from netqdsg.cli.options import without
from netqdsg.cli.output import note
from netqdsg.cli.peer import FIT
from netqdsg.cli.worker import SITE_TABLE
from netqdsg.errors import InputError
from netqdsg.graph.topology import Topology
from netqdsg.inputs.assign import assign_rows
from netqdsg.inputs.tables import node_names
from netqdsg.inputs.wording import counted
from netqdsg.plan.job import Job
from netqdsg.protocol.peers.directory import LONGEST_NAME
from netqdsg.settings import flag

# Set aside for tests of networks (RFC 2544), and outside the pools that Docker draws on.
_ADDRESSES = IPv4Network("198.18.0.0/15")
# The smallest subnet with room for Docker's gateway and two containers.
_PREFIX, _SUBNET_SIZE = 29, 8
_SHARED = (*FIT, "intercept", "standardize")
_REASONS = {
    ("directed",): "a link between peers runs both ways",
    ("problem",): "a peer's objective comes from its rows",
    ("target_gap", "samples"): "no peer has all the rows, so none knows the central optimum",
    ("link", "slow"): "peers use their links as they are, and emulate nothing",
    ("coordinator_link", "no_relay"): "there is no coordinator",
    ("timeline",): "peers record no timeline",
    ("runtime",): "peers talk over TCP",
    ("workers", "multiplex", "isolate"): "each peer is one node, in a container of its own",
}


def among_peers(
    options: dict[str, Any], subnet: str | None, home: Path, source: str | None
) -> tuple[str, dict[str, int]]:
    """The text of the compose file for the folder `home`, and what it holds."""
    _refuse_what_peers_lack(options)
    # As at a peer, each fit is checked as one that has all of its nodes.
    on_loss = {"on_loss": options["on_loss"]} if options.get("on_loss") == "continue" else {}
    options = {"barrier": "local"} | without(options, *on_loss)
    problem, job, saved = checked(options)
    nodes, edges = job.topology.names, job.topology.edges
    names, services = _peer_names(nodes), service_names(nodes)
    _check_among_peers(problem, job, names)

    # The synthetic problem has a model of its own, which no option of the run spells out.
    model = {name: getattr(problem._model, name) for name in ("box", "intercept", "standardize")}
    shared = {name: each for name, each in (model | saved).items() if each is not None}
    shared = _only(shared, _SHARED) | {"barrier": options["barrier"], **on_loss}
    setup = Role([f"--node={name}" for name in nodes], [])
    if files := _own_files(saved, job.topology):
        shared, mounts = move_inside(shared | without(_only(saved, SITE_TABLE), "data"), home)
        tables = [move_inside({"data": file}, home) for file in files]
    else:
        dealing, inputs = move_inside(_only(saved, DEALING), home, as_root=True)
        setup = Role(["--deal", *arguments(dealing), *setup.arguments], list(inputs.values()))
        shared, mounts = move_inside(without(shared, "schema"), home)
        shared |= {"schema": SCHEMA_FILE, **reading_options(problem, job)}
        tables = [({"data": f"{OWN}/{ROWS}"}, {})] * len(nodes)
    peers = {
        service: Role(
            [f"--node={name}", *arguments({"peers": len(nodes)} | table | shared)],
            [*own.values(), *mounts.values()],
        )
        for service, name, (table, own) in zip(services, names, tables, strict=True)
    }
    pairs = [(services[one], services[other]) for one, other in edges.tolist()]
    links = dict(zip(pairs, _subnets(len(pairs), subnet, home), strict=True))
    counts = {"nodes": len(nodes), "workers": len(nodes), "links": len(links)}
    return peers_file(setup, peers, links, source), counts


def _only(options: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: each for name, each in options.items() if name in names}


def _refuse_what_peers_lack(options: dict[str, Any]) -> None:
    for name in without(options, *_SHARED, *SITE_TABLE, *DEALING):
        if (name, options[name]) != ("runtime", "tcp"):
            reasons = (reason for names, reason in _REASONS.items() if name in names)
            reason = next(reasons, "`netqdsg peer` does not take it")
            raise InputError(
                f"{flag(name)} does not go with --peers, since {reason}: leave one out."
            )
    if options.get("weights") == "given":
        raise InputError(
            "--weights given does not go with --peers, since peers learn only who is linked to "
            "whom: choose another rule."
        )


def _check_among_peers(problem: Problem, job: Job, names: Sequence[str]) -> None:
    """Peers know neither the rows of the others, nor the topology's labels."""
    model = {name: getattr(problem._model, name) for name in MODEL_OPTIONS}
    graph = Topology(tuple(names), job.topology.edges)
    try:
        prepare(at_sites({}, model), graph, replace(job.settings, partition=None))
    except InputError as error:
        raise InputError(f"Among peers, which go by the nodes' ids: {error}") from None


def _peer_names(nodes: Sequence[str]) -> list[str]:
    """The nodes' own, except where `peer --node` would refuse or change one."""
    names, taken = [], set(nodes)
    for number, node in enumerate(nodes):
        name = "".join(filter(str.isprintable, node)).strip()
        if name != node or not 0 < len(name) <= LONGEST_NAME:
            stem = name
            while (name := f"{stem[: LONGEST_NAME - 12]}#{number}") in taken:
                number += len(nodes)
            note(
                f"A peer's name is 1 to {LONGEST_NAME} printable characters: {node!r} is {name!r}."
            )
        names.append(name)
    return names


def _own_files(options: dict[str, Any], topology: Topology) -> list[str] | None:
    """By node, if each has a file of its own."""
    files = options.get("data")
    if not isinstance(files, list) or "node_column" in options:
        return None
    _, owners = assign_rows(np.array(node_names(list(map(Path, files)))), topology)
    if sorted(owners.tolist()) != list(range(topology.size)):
        return None
    return [files[place] for place in np.argsort(owners)]


def _subnets(count: int, given: str | None, home: Path) -> list[IPv4Network]:
    try:
        block = _ADDRESSES if given is None else IPv4Network(given.strip())
    except ValueError as error:
        raise InputError(
            f"--subnet is {given!r} ({error}): give IPv4 addresses, such as 10.99.0.0/20."
        ) from None
    room = block.num_addresses // _SUBNET_SIZE
    if count > room:
        raise InputError(
            f"{block} has room for {counted(room, 'link')}, and there are {count:,}: give a "
            f"--subnet with {_SUBNET_SIZE} addresses for each."
        )
    # Docker refuses subnets that overlap, so each folder's project starts at a place of its own.
    digest = hashlib.sha256(os.fsencode(home.resolve())).digest()
    first = int.from_bytes(digest) if given is None else 0
    return [
        IPv4Network((block[(first + link) % room * _SUBNET_SIZE], _PREFIX)) for link in range(count)
    ]
