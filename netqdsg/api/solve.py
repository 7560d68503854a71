"""`solve`, and the same for a running event loop."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from netqdsg.api.problem import Problem
from netqdsg.api.session import Request, run_request, stopping_on_signals
from netqdsg.drivers.hooks import Hooks
from netqdsg.errors import RunError
from netqdsg.results.result import Result
from netqdsg.settings import Settings


def solve(
    problem: Problem,
    topology: Any = None,
    method: Any = "auto",
    bits: int | None = None,
    runtime: str = "tcp",
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    **options: Any,
) -> Result:
    """Solves a problem across a network.

    It works in a notebook, and needs no `__main__` guard. After Ctrl-C, the run so far is saved
    before `KeyboardInterrupt` is raised.

    Args:
        problem: What to minimize.
        topology: A spec such as "ring:8", a file's path, or a networkx graph. By default, a ring
            over the nodes that the problem names, or else a random graph of 16 nodes.
        method: A method's name, "auto", or a subclass of `Method`.
        bits: For each coordinate of a message, from 1 to 32. By default 8, but `tree` chooses
            each message's own.
        runtime: "tcp" for worker processes and sockets, "udp" for the same with datagrams,
            "actors" for one process, or "sim" for arrays with no I/O. Under a barrier, all give
            the same bits.
        out: A folder to save the run in. By default nothing is saved.
        overwrite: Whether to replace an earlier run in `out`.
        resume: Whether to go on from the checkpoint in `out`. `rounds`, `tol`, `target_gap` and
            the runtime's options may then change. Those of the method may not.
        **options: The other options of `netqdsg run`, with underscores. `param` is a dict.
            `start` may be a `Result`, or an array in the order of `coefficients`: one for all
            nodes, or a row for each. `callback(round, x)` is called at each point of the curve,
            with a row for each node's last iterate. If it returns True, the run stops.

    Returns:
        The `Result`. Look at its `converged` and `warnings` before you use its `coefficients`.

    Raises:
        InputError: The problem, the topology or an option cannot be used.
        RunError: The run failed, or your own objective, method or quantizer raised an error.

    Example:
        >>> solve(Problem.synthetic(), "ring:8", bits=4, runtime="sim").converged
        True
    """
    options |= {"method": method, "bits": bits, "runtime": runtime}
    request, hooks = _request(problem, topology, out, overwrite, resume, options), Hooks()
    # In a thread, since the coordinator needs a loop of its own and a notebook has one running.
    with stopping_on_signals(hooks.interrupt), ThreadPoolExecutor(1) as pool:
        result = pool.submit(run_request, request, hooks).result()
    if hooks.interrupt.is_set():
        raise KeyboardInterrupt
    return _unless_failed(result)


async def solve_async(
    problem: Problem,
    topology: Any = None,
    method: Any = "auto",
    bits: int | None = None,
    runtime: str = "tcp",
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    **options: Any,
) -> Result:
    """As `solve`, without holding up the running event loop. Cancelling it saves the run so far.

    Args:
        problem, topology, method, bits, runtime, out, overwrite, resume, **options: As for `solve`.

    Returns:
        The `Result`.
    """
    options |= {"method": method, "bits": bits, "runtime": runtime}
    request, hooks = _request(problem, topology, out, overwrite, resume, options), Hooks()
    running = asyncio.get_running_loop().run_in_executor(None, run_request, request, hooks)
    try:
        return _unless_failed(await asyncio.shield(running))
    except asyncio.CancelledError:
        hooks.interrupt.set()
        await asyncio.gather(running, return_exceptions=True)
        raise


def _request(
    problem: Problem,
    topology: Any,
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    resume: bool,
    options: dict[str, Any],
) -> Request:
    given = [name for name, value in options.items() if value is not None]
    return Request(problem, topology, Settings.of(options), out, overwrite, resume, given)


def _unless_failed(result: Result | None) -> Result:
    if result is None or result.status == "failed":
        raise RunError(result.warnings[0] if result else "The run was stopped before it began.")
    return result
