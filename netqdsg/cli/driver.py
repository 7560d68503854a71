"""What the commands that carry out a run share: progress, Ctrl-C, the summary and the status."""

import contextlib
import shlex
from itertools import islice
from pathlib import Path
from typing import Any

from netqdsg.api.options import split_options
from netqdsg.api.session import Request, run_request, stopping_on_signals
from netqdsg.cli.output import note, show, show_json, show_table
from netqdsg.cli.progress import progress_bar
from netqdsg.drivers.hooks import Hooks
from netqdsg.errors import InputError
from netqdsg.inputs.wording import counted
from netqdsg.results import words
from netqdsg.results.folder import default_folder
from netqdsg.results.result import Result
from netqdsg.settings import Settings

_MOST_COEFFICIENTS = 20


def with_progress(request: Request, title: str) -> Result:
    with progress_bar(title) as update:
        hooks = Hooks(progress=update)
        with stopping_on_signals(hooks.interrupt):
            result = run_request(request, hooks)
    if result is None:
        raise KeyboardInterrupt
    return result


def run_and_show(options: dict[str, Any], began: float, **request: Any) -> int:
    """`options` are the command's; `request` holds any further fields of the `Request`."""
    as_json, overwrite = options.pop("json", False), options.pop("overwrite", False)
    out, save = options.pop("out", None), not options.pop("no_save", False)
    if out and not save:
        raise InputError("--out and --no-save contradict each other: leave one out.")
    problem, topology, rest = split_options(options)
    settings = Settings.of(rest)
    folder = Path(out) if out else default_folder("run") if save else None
    try:
        result = with_progress(
            Request(
                problem,
                topology,
                settings,
                folder,
                overwrite,
                given=rest.keys(),
                began=began,
                **request,
            ),
            "Running",
        )
    finally:
        if folder and not out:
            with contextlib.suppress(OSError):
                folder.rmdir()
    if as_json:
        show_json(result.to_json())
    else:
        summarize(result)
    if result.status == "failed":
        note(f"Error: {result.warnings[0]}")
    if folder:
        note(f"Saved in {folder}")
        if result.status in ("failed", "interrupted"):
            note(f"Go on with: netqdsg resume {shlex.quote(str(folder))}")
    return {"failed": 1, "diverged": 1, "interrupted": 130}.get(result.status, 0)


def summarize(result: Result) -> None:
    sent, latency, seconds = result.bytes, result.round_latency_ms, result.seconds
    classes, errors = result.classes or [], result.standard_errors
    held_out_loss = result.training.test_loss if result.training else None

    def ms(value: float) -> str:
        return words.duration(value / 1e3)

    lines = {
        "Resumed": result.resumed_from is not None and f"from round {result.resumed_from:,}",
        "Events": words.events(result),
        "Objective": result.objective is not None and f"{result.objective:.10g} at the worst node",
        "Optimum": result.optimum is not None and f"{result.optimum:.10g}, from a central solve",
        "Training loss": result.training and words.number(result.training.loss, 4),
        "Disagreement": result.training and words.number(result.training.disagreement, 2),
        "R²": result.r2 is not None and f"{result.r2:.4f}",
        "Accuracy": result.accuracy is not None and f"{result.accuracy:.2%}",
        "Held out": result.test and words.held_out(result.test),
        "Held-out loss": held_out_loss is not None and words.number(held_out_loss, 4),
        "Metrics": result.test and words.scores(result.test.metrics),
        "Mean model": result.test and words.scores(result.test.mean_model),
        "Final weights": (bits := result.settings.get("collect_bits", 32)) < 32
        and f"rounded to {counted(bits, 'bit')} as they were collected",
        "Positive class": len(classes) == 2 and classes[1],
        "Classes": len(classes) > 2 and ", ".join(classes),
        "Parameters": ", ".join(f"{name} {each:g}" for name, each in result.parameters.items()),
        "Bytes": f"{words.size(sent.links)} on links, of which {words.size(sent.payload)} payload; "
        f"{words.size(sent.control)} control",
        "Masked": result.masked and "nodes sent only masked parts of totals",
        "Relayed": result.relayed_bytes
        and f"{words.size(result.relayed_bytes)} of the links' bytes, through the coordinator",
        "On the wire": sent.wire and f"{words.size(sent.wire)} in all, with headers and handshakes",
        "Alternative": result.shipping and words.alternative(result.shipping),
        "Cheaper": words.against_shipping(result),
        "Delivery": words.delivery(result),
        "Kernel": result.tcp and f"{words.size(sent.kernel)} in {result.tcp.segments:,} segments",
        "Time": f"{words.duration(seconds.startup)} to start, "
        f"{words.duration(seconds.rounds)} in rounds",
        "Predicted": seconds.predicted is not None
        and f"{words.duration(seconds.predicted)} and {words.size(sent.predicted_wire)} sent",
        "A round": f"p50 {ms(latency.p50)}, p99 {ms(latency.p99)}",
        "On average": f"{ms(latency.compute)} compute, {ms(latency.neighbours)} for neighbours, "
        f"{ms(latency.barrier)} at the barrier",
        "Timeline": words.timeline(result),
        "Batched": result.batched and "nodes shared their arithmetic; --isolate prevents that",
        "Recoveries": result.recoveries
        and f"{result.recoveries}, which cost {words.size(sent.repeated)} on links",
    }
    show(words.sentence(result) + "\n")
    show_table(["", ""], [(name, text) for name, text in lines.items() if text])
    if result.training:
        return
    # Only the first few and the last are shown, and there may be millions.
    named = result.coefficients.items()
    ends = dict([*islice(named, _MOST_COEFFICIENTS), next(reversed(named))]).items()
    rows = [
        [name, f"{each:.8g}", *([f"{errors[name]:.4g}"] if errors else [])] for name, each in ends
    ]
    if len(rows) > _MOST_COEFFICIENTS:
        rows[_MOST_COEFFICIENTS - 1 : -1] = [["...", "see --json"]]
    show("")
    show_table(["Coefficient", "Mean over nodes", *["Standard error"] * bool(errors)], rows)
