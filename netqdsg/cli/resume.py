"""`netqdsg resume`"""

import os
from time import perf_counter
from typing import Any

import click

from netqdsg.cli.coordinator import ENDPOINT, coordinate
from netqdsg.cli.options import FAULTS, JSON, RUN, TLS, accepts, given, pick, without
from netqdsg.errors import InputError

_MAY_CHANGE = (
    pick(RUN, "rounds", "tol", "target_gap", "runtime", "workers", "isolate", "standard_errors")
    | pick(RUN, "data", "schema", "topology", "timeline", "collect_bits")
    | FAULTS
    | ENDPOINT
)


@click.command("resume")
@click.argument("folder", metavar="DIR")
@accepts(_MAY_CHANGE | JSON)
def command(folder: str, **values: Any) -> int:
    """Continue a stopped run from its last checkpoint.

    A higher --rounds, or a smaller --tol or --target-gap, extends a run that has stopped by
    itself. --data, --schema and --topology say where those files have moved to. --runtime brings a
    run across hosts to this machine, and --listen does the reverse.
    """
    began = perf_counter()
    from netqdsg.api.resume import STOPPING_RULES
    from netqdsg.cli.driver import run_and_show
    from netqdsg.results.saved import RunFolder

    manifest = RunFolder(folder).manifest()
    if not manifest.get("command"):
        raise InputError(
            "This run was made from Python objects, which its folder does not hold: call solve() "
            "as before, with resume=True."
        )
    options, changes = dict(manifest["settings"]), given(values)
    if RunFolder(folder).checkpoint():
        # The checkpoint has the limit in force, which an earlier `resume` may have raised.
        options.pop("rounds", None)
    if changes.keys() & STOPPING_RULES:
        options = without(options, *STOPPING_RULES)
    options = without(options, *_outdated(changes, options)) | changes | {"out": folder}
    if "listen" in changes and changes.get("runtime", "tcp") not in ("tcp", "udp"):
        raise InputError("--listen and --runtime contradict each other: leave one out.")
    for name in ("problem", "method", "quantizer"):
        options |= _found_from(manifest["directory"], name, options.get(name))
    if "listen" in options:
        return coordinate(options, began, resume=True)
    if options.get("sites"):
        raise InputError("Only the sites have this run's rows: leave --runtime out.")
    if "secret_file" in options:
        raise InputError("--secret-file is for a run across hosts: add --listen, or leave it out.")
    return run_and_show(options, began, resume=True)


def _outdated(changes: dict[str, Any], saved: dict[str, Any]) -> list[str]:
    """A run can move between hosts and one machine, and then leaves some options behind."""
    if "listen" in changes:
        return ["launcher", *["runtime"] * (saved.get("runtime") != "udp")]
    if "runtime" not in changes:
        return []
    unfit = {"tcp": [], "udp": ["multiplex", *TLS]}
    return [*ENDPOINT, *unfit.get(changes["runtime"], ["launcher", *TLS])]


def _found_from(directory: str, name: str, spec: str | None) -> dict[str, str]:
    """The user's code was named from the folder in which the run began."""
    module, colon, attribute = (spec or "").rpartition(":")
    file = os.path.join(directory, module.removesuffix(".py") + ".py")
    return {name: f"{file}:{attribute}"} if colon and os.path.isfile(file) else {}
