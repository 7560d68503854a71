"""`netqdsg topology`: describe, draw or convert a network."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netqdsg.cli.options import NotingOption
from netqdsg.cli.output import note, show_json, show_table
from netqdsg.errors import InputError

if TYPE_CHECKING:
    from netqdsg.arrays import Ints
    from netqdsg.graph.topology import Topology

_FILE = click.Path(path_type=Path)
_option = partial(click.option, cls=NotingOption)


@click.command("topology")
@click.argument("spec", required=False)
@_option("--radius", type=float, help="Join a file's positions that are this near.")
@_option("--largest-component", is_flag=True, help="Keep only the largest connected part.")
@_option(
    "--directed",
    is_flag=True,
    help="Keep links one-way, from the first node of a pair to the second.",
)
@_option(
    "--format",
    "format_name",
    metavar="NAME",
    help="The file's format, where its content leaves doubt: edges, matrix, adjlist, positions, "
    "graphml, gml, json, dot, mtx, sndlib, pajek, dimacs, metis, matpower, inet or brite.",
)
@_option("--seed", type=click.IntRange(min=0), default=0, help="Seeds a random generator.")
@_option("--draw", type=_FILE, metavar="FILE", help="Save a picture: .png, .svg or .pdf.")
@_option(
    "--convert",
    type=_FILE,
    metavar="FILE",
    help="Save as .json, .graphml, .gml, .csv, .edges or .mtx.",
)
@_option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    spec: str | None,
    radius: float | None,
    largest_component: bool,
    directed: bool,
    format_name: str | None,
    seed: int,
    draw: Path | None,
    convert: Path | None,
    as_json: bool,
) -> None:
    """Describe, draw or convert a network.

    SPEC is a file, a ready network, a name such as zoo:Abilene or a generator such as ring:16.
    Without it, the ready networks and the generators are listed.
    """
    from netqdsg.inputs.networks.writers import write_topology
    from netqdsg.inputs.topologies import load_topology, topology_file

    if spec is None:
        if draw or convert:
            raise InputError("There is no network to save: name one, such as ring:16.")
        _list_choices(as_json)
        return
    topology = load_topology(
        spec,
        seed=seed,
        radius=radius,
        largest_component=largest_component,
        format=format_name,
        directed=directed,
    )
    for remark in topology.notes:
        note(remark)
    source = topology_file(spec)
    if convert:
        if source and convert.exists() and convert.samefile(source):
            raise InputError(f"--convert would overwrite {source} itself: choose another name.")
        for remark in write_topology(topology, convert):
            note(remark)
        note(f"Saved {convert}")
    if draw:
        _draw(topology, source.name if source else spec, draw)
        note(f"Saved {draw}")
    facts = _facts(topology)
    if as_json:
        show_json(facts)
    else:
        _show_facts(facts, topology)


def _facts(topology: "Topology") -> dict[str, Any]:
    import numpy as np

    from netqdsg.graph.components import component_sizes
    from netqdsg.graph.weights import mixing_matrix, second_singular_value
    from netqdsg.inputs.parts import describe_parts

    sizes, arcs = component_sizes(topology), topology.arcs
    if len(sizes) > 1:
        note(f"Not {'' if arcs is None else 'strongly '}connected: {describe_parts(topology)}")
    mixing: dict[str, Any]
    if arcs is None:
        mixing = {
            "sigma2": 1.0 if len(sizes) > 1 else second_singular_value(mixing_matrix(topology))
        }
    else:
        # σ₂ belongs to symmetric weights.
        mixing = {
            "sigma2": None,
            "arcs": len(arcs),
            "out_degree": _spread(np.bincount(arcs[:, 0], minlength=topology.size)),
            "in_degree": _spread(np.bincount(arcs[:, 1], minlength=topology.size)),
        }
    return {
        "nodes": topology.size,
        "edges": len(topology.edges),
        "components": len(sizes),
        "component_sizes": sizes,
        **mixing,
        "degree": _spread(topology.degrees),
        "link_settings": sorted({key for row in topology.edge_attributes.values() for key in row}),
        "notes": list(topology.notes),
    }


def _spread(degrees: "Ints") -> dict[str, float]:
    return {"min": int(degrees.min()), "mean": float(degrees.mean()), "max": int(degrees.max())}


def _show_facts(facts: dict[str, Any], topology: "Topology") -> None:
    first_nodes = [topology.title(node) for node in range(min(topology.size, 4))]
    spread = "{min} to {max}, mean {mean:.2f}".format_map
    rows = [["Nodes", f"{facts['nodes']:,}"]]
    if topology.arcs is None:
        rows += [
            ["Edges", f"{facts['edges']:,}"],
            ["Components", f"{facts['components']:,}"],
            ["Degree", spread(facts["degree"])],
            ["σ₂ (lazy Metropolis)", f"{facts['sigma2']:.6f}"],
            ["Spectral gap, 1 − σ₂", f"{1 - facts['sigma2']:.3g}"],
        ]
    else:
        rows += [
            ["Arcs", f"{facts['arcs']:,}"],
            ["Pairs linked one way", f"{2 * facts['edges'] - facts['arcs']:,}"],
            ["Pairs linked both ways", f"{facts['arcs'] - facts['edges']:,}"],
            ["Strongly connected parts", f"{facts['components']:,}"],
            ["Out-degree", spread(facts["out_degree"])],
            ["In-degree", spread(facts["in_degree"])],
        ]
    rows.append(["First nodes", ", ".join(first_nodes)])
    if facts["link_settings"]:
        rows.append(["Link settings", ", ".join(facts["link_settings"])])
    show_table(["Property", "Value"], rows)


def _list_choices(as_json: bool) -> None:
    from netqdsg.inputs.generator_specs import GENERATORS
    from netqdsg.inputs.topologies import load_topology, ready_files

    ready = {name: load_topology(path) for name, path in ready_files().items()}
    examples = {f"{name}:{entry.example}": entry.summary for name, entry in GENERATORS.items()}
    examples["zoo:Abilene"] = "From the Internet Topology Zoo"
    examples["sndlib:germany50"] = "From SNDlib"
    if as_json:
        show_json({"ready": list(ready), "generators": list(examples)})
        return
    sizes = [[name, str(one.size), str(len(one.edges))] for name, one in ready.items()]
    show_table(["Name", "Nodes", "Edges"], sizes, title="Ready networks")
    show_table(["Example", "Network"], [list(pair) for pair in examples.items()], "Generators")


def _draw(topology: "Topology", title: str, path: Path) -> None:
    import warnings

    from matplotlib.figure import Figure

    from netqdsg.results.network_plot import draw_network

    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path} names no picture format: end it with .png, .svg or .pdf.")
    figure = Figure(figsize=(8, 6), layout="constrained")
    axes = figure.add_subplot()
    draw_network(axes, topology)
    sizes = f"{topology.size:,} nodes, {len(topology.edges):,} links"
    axes.set_title(f"{title}: {sizes}", parse_math=False)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure.savefig(path, dpi=150)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}): choose another.") from None
