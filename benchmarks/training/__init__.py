"""Held-out loss against the loopback device's bytes, for netqdsg and its tuned rivals."""

import shlex
import subprocess
import sys
from collections.abc import Sequence

from benchmarks.common import in_private_network


def main(arguments: Sequence[str] = ()) -> None:
    """Goes on in a network of its own, where the device carries nothing else."""
    command = [sys.executable, "-m", "benchmarks.training.study", *arguments]
    subprocess.run(in_private_network(shlex.join(command)), check=True)
