"""What `--mask` needs of a network."""

from netqdsg.errors import InputError
from netqdsg.inputs.wording import counted

FEWEST_NODES = 3


def require_enough_nodes(with_rows: int) -> None:
    if with_rows < FEWEST_NODES:
        raise InputError(
            f"--mask needs {FEWEST_NODES} nodes with data, since each of two could take its own "
            f"part from the total, and this leaves {counted(with_rows, 'node')}."
        )
