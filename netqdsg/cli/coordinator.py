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
_ROLE = {
    "workers": value("N", "Workers to wait for. Default: one for each node.", int),
    "runtime": value("NAME", "tcp (default), or udp for datagrams between neighbours."),
    "sites": switch("Each worker brings its own rows, with worker --data."),
}


@click.command("coordinator", cls=GroupedCommand)
@accepts(ENDPOINT | without(RUN, "runtime", "launcher") | _ROLE | FOLDER | JSON | CONFIG)
def command(**values: Any) -> int:
    """Lead a run whose workers start elsewhere."""
    options = given(values)
    if not values["runtime"] and options.get("runtime") in ("sim", "actors"):
        del options["runtime"]  # A config file may serve `run` too.
    return coordinate(options, perf_counter())


def coordinate(options: dict[str, Any], began: float, resume: bool = False) -> int:
    from netqdsg.cli.driver import run_and_show
    from netqdsg.runtime.execute import Endpoint
    from netqdsg.runtime.transport.address import format_address, parse_address

    if options.get("runtime", "tcp") not in ("tcp", "udp"):
        raise InputError(
            f"--runtime {options['runtime']} has no workers that start elsewhere: use tcp or udp."
        )
    address = parse_address(options.pop("listen", ""), DEFAULT_PORT)
    file = options.pop("secret_file", None)
    endpoint = Endpoint(address, read_secret(file, create=not resume))
    again = {"listen": format_address(address)} | (
        {"secret_file": os.path.abspath(file)} if file else {}
    )
    return run_and_show(options, began, endpoint=endpoint, endpoint_options=again, resume=resume)
