"""From what a user names as the network to a `Topology`."""

import gc
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from netqdsg.errors import InputError, unknown
from netqdsg.graph.components import component_sizes, keep_largest_component
from netqdsg.graph.edges import simple_arcs
from netqdsg.graph.quantities import with_trace_paths
from netqdsg.graph.topology import Topology
from netqdsg.inputs.files import content_suffix, naming, read_bytes
from netqdsg.inputs.generator_specs import GENERATORS, generate
from netqdsg.inputs.limits import MOST_TEXT_BYTES
from netqdsg.inputs.npy import NPY_MARK
from netqdsg.inputs.parts import describe_parts
from netqdsg.inputs.text import decode

if TYPE_CHECKING:
    import networkx

    from netqdsg.inputs.networks.draft import Draft

TopologySpec: TypeAlias = "str | os.PathLike[str] | networkx.Graph | Topology"

_READABLE = "give the network as GraphML, an edge list in CSV, or a matrix in npy"
_COLLECTIONS = {"zoo": "topozoo", "sndlib": "sndlib"}


def load_topology(
    spec: TopologySpec,
    *,
    seed: int = 0,
    radius: float | None = None,
    largest_component: bool = False,
    format: str | None = None,
    directed: bool = False,
) -> Topology:
    """Read a file, a ready network, a `zoo:` or `sndlib:` name, a generator or a graph.

    With `directed` the result has `arcs`. Links that are declared two-way give one each way.
    """
    if radius is not None and not 0 < radius < math.inf:
        raise InputError(f"--radius must be a distance above 0, not {radius}: try 0.4.")
    if format:
        # The readers are imported only where they are used, since most runs need none.
        from netqdsg.inputs.networks.formats import format_named

        format = format_named(format)
    if isinstance(spec, Topology):
        topology = spec
    elif (path := topology_file(spec)) is not None:
        topology = _from_file(path, format, radius, directed)
    elif isinstance(spec, str | os.PathLike):
        topology = _from_name(str(spec).strip(), seed, radius, directed)
    else:
        topology = _from_networkx(spec, radius, directed)
    if directed and topology.arcs is None:
        topology = _both_ways(topology)
    return keep_largest_component(topology) if largest_component else topology


def _both_ways(topology: Topology) -> Topology:
    arcs = simple_arcs(np.vstack([topology.edges, topology.edges[:, ::-1]]), topology.size)
    note = "This network has no directions, so each link runs both ways."
    if topology.generated:
        note += " Only the generators ring and torus have a one-way form."
    return replace(topology, arcs=arcs, notes=(*topology.notes, note))


def topology_file(spec: TopologySpec) -> Path | None:
    """The user's own file that the spec names. It wins over a ready network of that name."""
    if not isinstance(spec, str | os.PathLike):
        return None
    path = os.path.expanduser(spec)
    return Path(path) if os.path.exists(path) and not os.path.isdir(path) else None


def require_connected(topology: Topology) -> None:
    if len(component_sizes(topology)) > 1:
        whole = "connected" if topology.arcs is None else "strongly connected"
        raise InputError(f"The network is not {whole}: it has {describe_parts(topology)}")


def ready_files() -> dict[str, Path]:
    """The networks that come with the package, by name."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "topologies"
    folder = installed if installed.is_dir() else package.parent / "topologies"
    return {path.stem: path for path in sorted(folder.glob("*.*")) if path.suffix != ".md"}


def _from_file(path: Path, format: str | None, radius: float | None, directed: bool) -> Topology:
    from netqdsg.inputs.networks.formats import read_network
    from netqdsg.inputs.networks.matrix import read_npy_matrix

    with naming(path), _without_collection():
        content, code_page = read_bytes(path, MOST_TEXT_BYTES), None
        if content.startswith(NPY_MARK):
            draft = read_npy_matrix(content)
        else:
            if content.startswith(b"Topology:"):
                content = content.replace(b"\0", b"")  # BRITE in C++ ends a line with one.
            text, code_page = decode(content, remedy=_READABLE)
            draft = read_network(text, content_suffix(path), format, radius is not None)
        topology = _with_traces_in(path.parent, draft.finish(radius, directed))
    if code_page:
        note = f"Read {path.name} as {code_page}: if names look wrong, save it as UTF-8."
        return replace(topology, notes=(note, *topology.notes))
    return topology


def _with_traces_in(folder: Path, topology: Topology) -> Topology:
    """Makes the paths of the links' traces absolute, so that a saved run finds them too."""
    paths: dict[str, str] = {}

    def found(name: str) -> str:
        return paths.setdefault(name, os.path.abspath(folder / os.path.expanduser(name)))

    attributes = dict(topology.edge_attributes)
    for edge, row in topology.edge_attributes.items():
        if "trace" in row:
            attributes[edge] = {**row, "trace": found(str(row["trace"]))}
        if "trace" in (spec := str(row.get("link", ""))).lower():
            attributes[edge] = {**attributes[edge], "link": with_trace_paths(spec, found)}
    return replace(topology, edge_attributes=attributes, trace_files=tuple(paths))


@contextmanager
def _without_collection() -> Iterator[None]:
    """Reading makes millions of small objects and no cycles, so the collector only slows it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _from_name(spec: str, seed: int, radius: float | None, directed: bool) -> Topology:
    prefix, colon, arguments = spec.partition(":")
    kind = unicodedata.normalize("NFKD", prefix.strip().lower()).encode("ascii", "ignore").decode()
    kind = kind.replace("_", "-")
    ready = ready_files()
    for name, path in ready.items():
        if not colon and kind.removeprefix("topologies/") in (name, path.name):
            return _from_file(path, None, radius, False)  # Two-way, even as a plain list.
    if kind in GENERATORS:
        return generate(kind, arguments, seed, radius, directed)
    if kind in _COLLECTIONS:
        return _from_topohub(kind, arguments.strip()).finish(radius, directed)
    if colon and re.fullmatch(r"[\w-]{2,}", kind) and not arguments.startswith("//"):
        raise unknown("generator", prefix, [*GENERATORS, *_COLLECTIONS])
    if re.search(r"[./\\]", spec) or os.path.isdir(spec):
        return _from_file(Path(spec), None, radius, directed)
    examples = [f"{name}:{generator.example}" for name, generator in GENERATORS.items()]
    raise unknown("topology or file", spec, [*ready, *examples])


def _from_topohub(collection: str, name: str) -> "Draft":
    import topohub

    folder = _COLLECTIONS[collection]
    files = sorted((Path(topohub.__file__).parent / "data" / folder).glob("*.json"))
    known = {path.stem.lower(): path.stem for path in files}
    if name.lower() not in known:
        raise unknown(f"{collection} network", name, known.values())
    from netqdsg.inputs.networks.node_link import read_node_link

    return read_node_link(topohub.get(f"{folder}/{known[name.lower()]}"))


def _from_networkx(graph: "networkx.Graph", radius: float | None, directed: bool) -> Topology:
    if not hasattr(graph, "is_directed"):
        raise InputError(
            f"A {type(graph).__name__} is not a topology: give a spec such as 'ring:8', "
            "a file's path or a networkx graph."
        )
    from netqdsg.inputs.networks.draft import Draft

    draft = Draft()
    draft.directed = graph.is_directed()
    for node, attributes in graph.nodes(data=True):
        draft.add_node(node, attributes)
    for source, target, attributes in graph.edges(data=True):
        draft.add_link(source, target, attributes)
    return _with_traces_in(Path(), draft.finish(radius, directed))
