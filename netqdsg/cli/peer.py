"""`netqdsg peer`"""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from netqdsg.cli import options as shared
from netqdsg.cli.coordinator import DEFAULT_PORT
from netqdsg.cli.options import GroupedCommand, accepts, given, pick, value, without
from netqdsg.cli.output import note, show, show_json
from netqdsg.cli.secret import SECRET, read_secret
from netqdsg.cli.worker import SITE, SITE_TABLE, own_table, prepare_process
from netqdsg.errors import InputError, RunError
from netqdsg.settings import Settings, flag, whole

if TYPE_CHECKING:
    from netqdsg.api.peer import OwnPart, PeerRun
    from netqdsg.drivers.peer.peer import Peer
    from netqdsg.results.result import Result

_OWN = {
    "node": value("NAME", "This peer's name, which no other may have."),
    "listen": value("HOST:PORT", f"Where neighbours connect (127.0.0.1:{DEFAULT_PORT})."),
    "neighbour": value("HOST:PORT", "Makes a link. One end naming it is enough.", multiple=True),
    "peers": value("N", "How many to wait for, with this one.", int),
    **SECRET,
    **SITE,
    "out": value("DIR", "Where this peer gets model.json. Default: its --state folder."),
    "result_file": value("FILE.json", "Saves what --json would print."),
    "state": value("DIR", "For checkpoints (.netqdsg-state)."),
}
FIT = {
    **pick(shared.NETWORK, "weights"),
    **pick(shared.TABLE, "schema"),
    **without(shared.PROBLEM, "dimension", "rows_per_node", "partition", "problem"),
    **shared.ASSESSMENT,
    **without(shared.METHOD, "target_gap", "collect_bits"),
    "barrier": value(
        "MODE",
        "local (default): neighbours gate rounds. global: the leader does, for the same bits. "
        "none: nodes step on what has arrived.",
    ),
    **without(shared.FAULTS, "no_relay"),
    "on_loss": value("MODE", "When a peer is gone: wait (default) for it, or continue without it."),
    **shared.TLS,
}
"""The options of `run` that a peer takes, beside those of its own table."""
_TABLE = SITE_TABLE | {"data": value("FILE", "This peer's own rows.", multiple=True)}


@click.command("peer", cls=GroupedCommand)
@accepts(_OWN | _TABLE | FIT | shared.JSON | shared.CONFIG)
def command(**values: Any) -> int:
    """Fit a model with neighbours alone, and no coordinator."""
    prepare_process()
    options = given(values)
    if "data" not in options:
        raise InputError("A peer brings its own rows: give --data FILE.")
    if options.get("preview") and (table := own_table(options)):
        from netqdsg.drivers.worker.preview import preview

        show("Among peers the leader is the coordinator, and each peer on the way can read this.\n")
        for line in preview(*table):
            show(line)
        return 0

    from netqdsg.cli.progress import progress_bar
    from netqdsg.drivers import clock
    from netqdsg.drivers.worker.joining import until_signalled

    peer, run = make_peer(options)
    with progress_bar("Leading") as run.progress:
        ending = clock.run(until_signalled(peer.run()))
    if ending is None:
        raise KeyboardInterrupt
    if ending.status:
        reason = ending.reason + ", so the model is no answer: do not use it." * bool(ending.result)
        raise (InputError if ending.status == 2 else RunError)(reason)
    return 0


def make_peer(options: dict[str, Any]) -> "tuple[Peer, PeerRun]":
    """Checks the options, and reads the table."""
    from netqdsg.api.options import command_line, saved_options, split_options
    from netqdsg.api.peer import PeerRun
    from netqdsg.drivers.peer.config import PeerConfig
    from netqdsg.drivers.peer.peer import Peer
    from netqdsg.drivers.transport.address import parse_address
    from netqdsg.drivers.transport.listener import Credentials
    from netqdsg.drivers.transport.tls import tls_files
    from netqdsg.drivers.worker.config import WorkerConfig
    from netqdsg.drivers.worker.site import Site
    from netqdsg.results.folder import claim_folder

    table = own_table(options)
    assert table
    name, peers = _name_and_count(options)
    listen = parse_address(options.get("listen", ""), DEFAULT_PORT)
    neighbours = [parse_address(each, DEFAULT_PORT) for each in options.get("neighbour", ())]
    fit = {key: each for key, each in options.items() if key in (*FIT, "intercept", "standardize")}
    problem, _, rest = split_options({"sites": True, "barrier": "local"} | fit)
    settings = Settings.of(rest)
    state = Path(options.get("state", WorkerConfig.state_folder)).expanduser()
    folder = Path(options.get("out", state)).expanduser()
    own = {key: each for key, each in options.items() if key not in (*fit, "json")}
    own = {key: list(each) if isinstance(each, tuple) else each for key, each in own.items()}
    described = own | saved_options(problem, None, settings)[0]
    del described["sites"]

    def show_result(result: "Result", part: "OwnPart") -> None:
        result = replace(result, settings=described, command=command_line("peer", described))
        _show(result, part, folder, bool(options.get("json")), options.get("result_file"))

    run = PeerRun(name, problem, settings, peers, state, show_result)
    site = Site(table[0], table[1], state, run.keep_model, table[2])
    if site.trouble and "schema" not in options:
        raise InputError(site.trouble)
    if "result_file" in options:
        file = Path(options["result_file"]).expanduser()
        if file.is_dir() or not (file.parent.is_dir() or file.parent == folder):
            raise InputError(f"Cannot write {file}: check the folder of --result-file.")
    if "out" in options:
        # Now, and not when the model arrives.
        claim_folder(folder, overwrite=True)
    tls = tls_files(settings.tls_cert, settings.tls_key, settings.tls_ca)
    worker = WorkerConfig(
        ("", 0),
        Credentials(read_secret(options.get("secret_file"), among_peers=True), "", tls),
        run.extensions,
        site=site,
        state_folder=state,
        audit=Path(options["audit"]).expanduser() if "audit" in options else None,
    )
    distinct = list(dict.fromkeys(neighbours))
    config = PeerConfig(name, listen, distinct, peers, settings, run.options, worker)
    return Peer(config, run), run


def _name_and_count(options: dict[str, Any]) -> tuple[str, int]:
    from netqdsg.protocol.peers.directory import LONGEST_NAME

    for key, what in (("node", "a name of its own"), ("peers", "the number of peers to wait for")):
        if key not in options:
            raise InputError(f"A peer needs {what}: give {flag(key)}.")
    name = options["node"].strip()
    if not (0 < len(name) <= LONGEST_NAME and name.isprintable()):
        raise InputError(f"--node is {name!r}: give 1 to {LONGEST_NAME} printable characters.")
    return name, whole("peers", options["peers"], 1, 10_000) or 1


def _show(result: "Result", part: "OwnPart", folder: Path, as_json: bool, file: str | None) -> None:
    from netqdsg.cli.driver import summarize
    from netqdsg.results.folder import write_json
    from netqdsg.results.model_file import save_beside_earlier

    for warning in result.warnings:
        note(warning)
    cells = result.to_json() | {"peer": asdict(part)}
    if as_json:
        show_json(cells)
    else:
        summarize(result)
    assert result._model
    note(f"Saved the model as {save_beside_earlier(result._model, folder)}")
    if file:
        write_json(Path(file).expanduser(), cells)
