"""Running a command under watch, and printing Markdown tables."""

import contextlib
import json
import os
import shlex
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import psutil

NETQDSG = [sys.executable, "-m", "netqdsg"]


@dataclass
class Watched:
    printed: dict[str, Any]
    started_at: float
    memory: list[int]
    """The resident bytes of all its processes together, at each look."""


def watch(command: Sequence[str], every: float = 0.5) -> Watched:
    """The command must print one JSON object. Its memory is looked at `every` so many seconds."""
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        started_at, memory = time.time(), []
        process = psutil.Popen(command, stdout=out, stderr=errors)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                memory.append(sum(each.memory_info().rss for each in family))
            time.sleep(every)
        out.seek(0)
        errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{shlex.join(command)} failed:\n{errors.read().decode()}")
        return Watched(json.load(out), started_at, memory)


def run(options: str) -> Watched:
    return watch([*NETQDSG, "run", "--json", "--no-save", *shlex.split(options)])


def first_within(result: Any, gap: float) -> dict[str, Any]:
    """The first point of a `Result`'s curve at this gap. Some methods stop later."""
    curve = result.records["curve"]
    first = next(place for place, each in enumerate(curve["worst_gap"]) if each <= gap)
    return {name: column[first] for name, column in curve.items()}


def rate(result: dict[str, Any]) -> float:
    return result["rounds"] / result["seconds"]["rounds"]


def in_private_network(script: str) -> list[str]:
    """A command that runs the script where there is nothing but loopback."""
    user = ["--map-root-user"] if os.geteuid() else []
    return ["unshare", "--net", *user, "sh", "-ec", f"ip link set lo up\n{script}"]


def print_table(headers: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for cells in (headers, ["---"] * len(headers), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)
