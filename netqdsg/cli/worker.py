"""`netqdsg worker`"""

import os
import signal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netqdsg.cli.coordinator import DEFAULT_PORT
from netqdsg.cli.options import RUN, TABLE, TLS, accepts, given, pick, switch, value, without
from netqdsg.cli.output import note, show
from netqdsg.cli.secret import SECRET, read_secret
from netqdsg.errors import InputError, RunError
from netqdsg.settings import ONE_THREAD, Settings, flag

if TYPE_CHECKING:
    from netqdsg.drivers.worker.site import Site
    from netqdsg.inputs.site.policy import Policy
    from netqdsg.plan.extensions import Extensions

SITE_TABLE = without(TABLE, "node_column", "schema")
# A site that cannot read its table tries this long to say so. The coordinator's options may help.
_SECONDS_TO_REPORT = 5.0
SITE = {
    "policy": value("FILE.toml", "The columns that this site may use, and its limits."),
    "preview": switch("Prints what would leave this site, and connects to nothing."),
    "audit": value("FILE.jsonl", "Logs each message that leaves this site."),
}
_OPTIONS = {
    "coordinator": value("HOST:PORT", f"Its address (127.0.0.1:{DEFAULT_PORT})."),
    **SECRET,
    "node": value("NAME", "Claims a node. Default: take what is dealt.", multiple=True),
    "listen": value("HOST:PORT", "For neighbours. Default: where it reaches the coordinator."),
    "advertise": value("HOST:PORT", "What neighbours dial, if that differs from --listen."),
    **SITE_TABLE,
    "data": value("FILE", "This site's own rows, which never leave it.", multiple=True),
    **SITE,
    "out": value("DIR", "Where this site gets model.json. Default: its --state folder."),
    "state": value("DIR", "For its own part of checkpoints (.netqdsg-state)."),
    "problem": value("MODULE:FACTORY", "As the coordinator's."),
    "method": value("MODULE:CLASS", "As the coordinator's, if it is your own."),
    "quantizer": value("MODULE:CLASS", "As the coordinator's, if it is your own."),
    **pick(RUN, "join_timeout", "no_relay"),
    **TLS,
}


def prepare_process() -> None:
    """For one that runs nodes. Call it before numpy is imported."""
    for name, count in ONE_THREAD.items():
        os.environ.setdefault(name, count)
    # As a container's first process, it would otherwise ignore `docker stop`.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@click.command("worker")
@accepts(_OPTIONS)
def command(**values: Any) -> int:
    """Run nodes for a coordinator."""
    prepare_process()
    from netqdsg.drivers import clock
    from netqdsg.drivers.transport.address import parse_address
    from netqdsg.drivers.transport.listener import Credentials, bind
    from netqdsg.drivers.transport.tls import tls_files
    from netqdsg.drivers.worker.config import WorkerConfig
    from netqdsg.drivers.worker.joining import serve, until_signalled

    options = given(values)
    join_timeout = Settings(
        join_timeout=options.get("join_timeout", Settings.join_timeout)
    ).join_timeout
    table, extensions = own_table(options), _extensions(options)
    if table and options.get("preview"):
        from netqdsg.drivers.worker.preview import preview

        for line in preview(*table):
            show(line)
        return 0
    site = _site(options, *table) if table else None
    tls = tls_files(*map(options.get, TLS))
    listen, advertise = (
        parse_address(options[name], 0) if name in options else None
        for name in ("listen", "advertise")
    )
    if listen:
        # Now, and not once the coordinator has answered, which can be minutes away.
        bind(listen).close()
    if trouble := site and site.trouble:
        note(f"{trouble} Telling the coordinator.")
        join_timeout = min(join_timeout, _SECONDS_TO_REPORT)
    try:
        config = WorkerConfig(
            parse_address(options.get("coordinator", ""), DEFAULT_PORT),
            Credentials(read_secret(options.get("secret_file"), wait=join_timeout), "", tls),
            extensions,
            claims=list(options.get("node", ())),
            site=site,
            listen=listen,
            advertise=advertise,
            join_timeout=join_timeout,
            state_folder=Path(options.get("state", WorkerConfig.state_folder)),
            allows_relay=not options.get("no_relay"),
            audit=Path(options["audit"]).expanduser() if "audit" in options else None,
        )
        bye = clock.run(until_signalled(serve(config)))
    except (InputError, RunError):
        if trouble:
            raise InputError(trouble) from None
        raise
    if bye is None:
        raise KeyboardInterrupt
    if bye.status:
        raise (InputError if bye.status == 2 else RunError)(bye.reason)
    note(bye.reason or "The run is done.")
    return 0


def own_table(options: dict[str, Any]) -> "tuple[Path, dict[str, Any], Policy | None] | None":
    """A site's file, its table options and its policy."""
    reading = {name: options[name] for name in SITE_TABLE if name in options}
    if "data" not in reading:
        for name in (name for name in (*reading, *SITE, "out") if name in options):
            raise InputError(f"{flag(name)} is for a site with its own table: add --data FILE.")
        return None
    if not isinstance(file := reading.pop("data"), str):
        raise InputError("A site has one table: start a worker, or a peer, for each --data.")
    if "problem" in options:
        raise InputError("A site's objective comes from its rows: give --data or --problem.")
    from netqdsg.inputs.site.policy import read_policy

    policy = read_policy(options["policy"]) if "policy" in options else None
    return Path(file).expanduser(), reading, policy


def _site(
    options: dict[str, Any], file: Path, reading: dict[str, Any], policy: "Policy | None"
) -> "Site":
    from netqdsg.drivers.worker.site import Site
    from netqdsg.results.folder import claim_folder

    state = Path(options.get("state", ".netqdsg-state"))
    folder = Path(options.get("out", state)).expanduser()
    site = Site(file, reading, state, partial(_keep_model, folder), policy)
    if "out" in options:
        # Now, and not when the model arrives.
        claim_folder(folder, overwrite=True)
    return site


def _keep_model(folder: Path, *parts: Any) -> None:
    """A site that cannot write its copy does not fail the others' run."""
    from netqdsg.results.model_file import FittedModel, save_beside_earlier

    try:
        note(f"Saved the model as {save_beside_earlier(FittedModel(*parts), folder)}")
    except (InputError, RunError) as error:
        note(f"{error} The coordinator's folder has the model too.")


def _extensions(options: dict[str, Any]) -> "Extensions":
    from netqdsg.inputs.plugins import import_named, resolve_class
    from netqdsg.methods.base import BaseMethod
    from netqdsg.methods.registry import METHODS
    from netqdsg.plan.extensions import Extensions
    from netqdsg.problem.training import training_task
    from netqdsg.quantize.base import Quantizer
    from netqdsg.quantize.registry import QUANTIZERS

    problem, method, quantizer = map(options.get, ("problem", "method", "quantizer"))
    named = import_named(problem) if problem else None
    task = training_task(named) if problem else None
    extensions = Extensions(
        None if task else named,
        resolve_class("method", method, METHODS, BaseMethod) if method else None,
        resolve_class("quantizer", quantizer, QUANTIZERS, Quantizer) if quantizer else None,
        task,
    )
    own = [each.split()[0] for each in extensions.names()]
    for name in ("method", "quantizer"):
        if name in options and flag(name) not in own:
            raise InputError(
                f"The coordinator chooses the {name}, so give {flag(name)} {options[name]} there. "
                f"A worker takes {flag(name)} only for a class of your own, as MODULE:CLASS."
            )
    return extensions
