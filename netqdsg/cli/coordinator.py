"""`netqdsg coordinator`"""

import os
from time import perf_counter
from typing import Any

import click

from netqdsg.cli.options import (
    CONFIG,
    FOLDER,
    JSON,
    RUN,
    GroupedCommand,
    accepts,
    given,
    switch,
    value,
    without,
)
from netqdsg.cli.secret import SECRET, read_secret
from netqdsg.errors import InputError

DEFAULT_PORT = 7470
ENDPOINT = {
    "listen": value("HOST:PORT", f"Where workers connect (127.0.0.1:{DEFAULT_PORT})."),
    **SECRET,
}
REMOTE_RUNTIME = {"runtime": value("NAME", "tcp (default), or udp between neighbours.")}
_ROLE = {
    "workers": value("N", "Workers to wait for. Default: one for each node.", int),
    **REMOTE_RUNTIME,
    "sites": switch("Each worker brings its own rows, with worker --data."),
}


@click.command("coordinator", cls=GroupedCommand)
@accepts(ENDPOINT | without(RUN, "runtime", "launcher") | _ROLE | FOLDER | JSON | CONFIG)
def command(**values: Any) -> int:
    """Lead a run whose workers start elsewhere."""
    return coordinate(given_for_hosts(values), perf_counter())


def given_for_hosts(values: dict[str, Any]) -> dict[str, Any]:
    """The options, for a run whose workers start elsewhere."""
    options = given(values)
    if options.get("runtime") in ("sim", "actors"):
        if values["runtime"]:
            raise InputError(f"--runtime {options['runtime']} has no workers: use tcp or udp.")
        del options["runtime"]  # A config file may serve `run` too.
    return options


def coordinate(options: dict[str, Any], began: float, resume: bool = False) -> int:
    from netqdsg.cli.driver import run_and_show
    from netqdsg.drivers.endpoint import Endpoint
    from netqdsg.drivers.transport.address import format_address, parse_address

    address = parse_address(options.pop("listen", ""), DEFAULT_PORT)
    file = options.pop("secret_file", None)
    endpoint = Endpoint(address, read_secret(file, create=not resume))
    again = {"listen": format_address(address)} | (
        {"secret_file": os.path.abspath(file)} if file else {}
    )
    return run_and_show(options, began, endpoint=endpoint, endpoint_options=again, resume=resume)
