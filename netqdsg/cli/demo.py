"""`netqdsg demo`"""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netqdsg.cli.options import FOLDER, JSON, RUN, accepts, given, pick
from netqdsg.cli.output import note, show, show_json, show_table
from netqdsg.errors import RunError

if TYPE_CHECKING:
    from netqdsg.results.result import Result

_ROUNDS, _BITS = 600, 4
_PAPERS = {"bits": _BITS, "rounds": _ROUNDS, "tol": 0}
# By the folder that each is saved in.
_RUNS: dict[str, dict[str, Any]] = {
    "dsg": _PAPERS | {"method": "dsg"},
    "qdsg": _PAPERS | {"method": "qdsg"},
    "auto": {},
    "killed": _PAPERS | {"method": "qdsg", "checkpoint_seconds": 0.2},
}
_LABELS = ["Subgradient, float64", f"The paper's, {_BITS} bits", "The default, tree"]


@click.command("demo")
@accepts(pick(RUN, "seed") | FOLDER | JSON)
def command(**values: Any) -> int:
    """See 16 nodes fit a model over TCP in few bytes, and outlive a killed worker."""
    from netqdsg.api.problem import Problem
    from netqdsg.api.session import Request, run_request, stopping_on_signals
    from netqdsg.cli.progress import progress_bar
    from netqdsg.drivers.hooks import Hooks
    from netqdsg.experiments import demo
    from netqdsg.inputs.wording import counted
    from netqdsg.results.folder import claim_folder, default_folder
    from netqdsg.settings import Settings

    options = given(values)
    logging.getLogger("netqdsg").setLevel(logging.ERROR)
    seed, overwrite = Settings(seed=options.get("seed", 0)).seed, options.get("overwrite", False)
    folder = Path(options["out"]) if "out" in options else default_folder("demo")
    claim_folder(folder, overwrite)
    note(
        f"{demo.NODES} nodes each hold {demo.ROWS_PER_NODE} made-up rows of {demo.COLUMNS} "
        "sensors, and fit one linear model.\nThey run in several processes, with a TCP socket for "
        "each link."
    )
    demo.write_table(folder / "sensors.csv", seed)
    problem, results = Problem.from_table(folder / "sensors.csv"), []
    for name, chosen in _RUNS.items():
        settings = Settings(seed=seed, samples=2, **chosen)
        with progress_bar(name) as update:
            hooks = Hooks(progress=update)
            killer = demo.WorkerKiller(hooks, _ROUNDS // 2) if name == "killed" else None
            with stopping_on_signals(hooks.interrupt):
                request = Request(problem, demo.TOPOLOGY, settings, folder / name, overwrite)
                result = run_request(request, hooks)
        if not result or result.status == "interrupted":
            raise KeyboardInterrupt
        if result.status == "failed":
            raise RunError(result.warnings[0])
        results.append(result)
    *compared, killed = results
    assert killed.shipping
    assert killer
    rivals = {
        "Summed Gram matrices": demo.summed_gram_bytes(killed),
        "Gzipped rows": killed.shipping.bytes,
    }
    plot = folder / "convergence.png"
    demo.save_plot(plot, compared, _LABELS, rivals)
    if options.get("json"):
        runs = [result.to_json() for result in compared]
        show_json({"runs": runs, "killed": killed.to_json(), "plot": str(plot)})
        return 0
    _show_comparison(compared, rivals)
    same = (killed.z == compared[1].z).all()
    show(
        f"\nThe paper's method ran again, and a worker was killed in round {killer.killed_at}. "
        f"After {counted(killed.recoveries, 'rollback')}\nto a checkpoint, the run ended with "
        f"{'the same answer, to the last bit' if same else 'another answer'}.\n\n"
        f"The plot is {plot}\nEach run has a report, such as {folder / 'qdsg' / 'report.html'}"
    )
    return 0


def _show_comparison(results: "list[Result]", rivals: dict[str, int]) -> None:
    from netqdsg.results import words
    from netqdsg.results.report.savings import PACKET_HEADER, wire_bytes

    def on_the_wire(result: "Result") -> int | None:
        wire = wire_bytes(result)
        return wire and wire - result.bytes.control_parts["setup"]

    def against(ours: int | None, theirs: int | None) -> str:
        return words.saving(ours, theirs) if ours and theirs else "an unknown share"

    rows = [
        (
            label,
            f"{each.rounds:,}",
            words.gap(each.relative_gap),
            words.size(each.bytes.links),
            words.size(on_the_wire(each)),
            words.duration(each.round_latency_ms.p50 / 1e3),
        )
        for label, each in zip(_LABELS, results, strict=True)
    ]
    rows += [(name, "", "exact", words.size(size), "", "") for name, size in rivals.items()]
    plain, papers, default = results
    shipped = rivals["Gzipped rows"]
    show("")
    show_table(["Way", "Rounds", "Gap", "On the links", "On the wire", "A round"], rows)
    show(
        "\nGap: how far the worst node's objective is above the optimum, as a share of it.\n"
        "On the wire: with control messages, samples for the plot, and "
        f"{PACKET_HEADER} header bytes a packet.\nIt leaves out the set-up, in which the rows are "
        "dealt. The last two ways were sized, not sent.\n\n"
        "Against float64, the paper's method sends "
        f"{against(papers.bytes.links, plain.bytes.links)} on the links, and "
        f"{against(on_the_wire(papers), on_the_wire(plain))} on the wire.\n"
        f"Against the gzipped rows, the default sends {against(default.bytes.links, shipped)} on "
        f"the links, and {against(on_the_wire(default), shipped)} on the wire."
    )
