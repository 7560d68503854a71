"""What every quantizer does."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from netqdsg.arrays import Floats, Ints, Octets
from netqdsg.errors import InputError
from netqdsg.quantize.packing import packed_size


class Quantizer(ABC):
    """Turns each row of values into a row of bytes, and back.

    Subclass it, write `encode` and `decode`, and pass the class to `solve` as `quantizer`. Rows
    must not affect each other, and no argument may be changed. All messages of a round have the
    same length, unless `variable_length` is set. The arguments below are kept as attributes of the
    same names.

    Args:
        bits: The run's `--bits`.
        dimension: The length of a row of values.
        nodes: The numbers of the nodes whose rows `encode` is given.
        seed: The run's `--seed`.

    Example:
        >>> class Float32(Quantizer):
        ...     def encode(self, values, reference, round_):
        ...         return values.astype("<f4").view(np.uint8), 0
        ...
        ...     def decode(self, messages, reference, round_):
        ...         return messages.view("<f4").astype(float)
    """

    parameters: Mapping[str, Any] = MappingProxyType({})
    """Defaults by name, each a number or None. An instance has the run's `--param` in their place,
    from before its constructor is called."""
    variable_length = False
    """Whether messages may have any length, even 0. `encode` then returns a list with the `bytes`
    of each row, and `decode` is given such a list."""

    quality = 1.0
    """Roughly the share of a change that one message gets across. Methods slow down to match."""
    follow = 1.0
    """Below 1, the reference moves only this share of the way to each decoded value."""

    uses_round = True
    """Whether `encode` or `decode` looks at the round. If not, a node with no barrier quantizes
    for all of its links in one call."""

    def __init__(self, bits: int, dimension: int, nodes: Ints, seed: int) -> None:
        self.bits, self.dimension = bits, dimension
        self.nodes, self.seed = nodes, seed

    def for_links(self, senders: Ints, reference_rounds: Ints) -> "Quantizer":
        """The same quantizer for some links, where each link has a reference of its own.

        That is so under `--varying` and with no barrier. Override it if your constructor takes
        other arguments, or your interval depends on how old the reference is.

        Args:
            senders: The node that sends on each link, which is a row of the next call.
            reference_rounds: The round of each link's reference, or -1 if it has had no message.
        """
        if len(senders) == len(self.nodes) and (senders == self.nodes).all():
            return self
        return new_quantizer(
            type(self), self.bits, self.dimension, senders, self.seed, self.parameters
        )

    def payload_size(self, round_: int) -> int:
        """The bytes of one message that are packed coordinates: by default, `bits` for each.

        It counts only where `message_size` is right. Otherwise all bytes sent are payload.

        Args:
            round_: The round, from 0.
        """
        return packed_size(self.dimension, self.bits)

    def message_size(self, round_: int) -> int:
        """The bytes of one message, with any scales: by default, the payload alone.

        Args:
            round_: The round, from 0.
        """
        return self.payload_size(round_)

    @abstractmethod
    def encode(self, values: Floats, reference: Floats, round_: int) -> tuple[Octets, int]:
        """Makes each node's message.

        Args:
            values: A row for each of `nodes`.
            reference: For each row, what that node's last message decoded to, or zeros in round 0.
                Its neighbours have the same, so only the change need be sent.
            round_: The round, from 0.

        Returns:
            A `uint8` array with a row for each node, and the count of coordinates that had to be
            clamped, which the result gives as `saturated`.
        """

    @abstractmethod
    def decode(self, messages: Octets, reference: Floats, round_: int) -> Floats:
        """Reads messages, which may come from any nodes.

        To learn who sent them, add a fourth argument named `senders`: a node's number for each row.

        Args:
            messages: Rows of bytes, as `encode` made them.
            reference: For each row, the `reference` that its sender used.
            round_: The round, from 0.

        Returns:
            A row of values for each message.
        """


def default_parameters(kind: type[Quantizer] | None) -> Mapping[str, Any]:
    """Empty for a class that uses the name `parameters` for something else."""
    return kind.parameters if kind and isinstance(kind.parameters, Mapping) else {}


def kept_share(keep: float) -> float:
    """The parameter `keep`, once checked."""
    if not 0 < keep <= 1:
        raise InputError(
            f"--param keep is {keep:g}, but it is a share of the coordinates: give a number "
            "above 0 and at most 1, such as 0.01."
        )
    return keep


def new_quantizer(
    kind: type[Quantizer],
    bits: int,
    dimension: int,
    nodes: Ints,
    seed: int,
    parameters: Mapping[str, Any],
) -> Quantizer:
    """Calls the constructor, with those of the run's `parameters` that are the quantizer's."""
    defaults = default_parameters(kind)
    if not defaults:
        return kind(bits, dimension, nodes, seed)
    # They are no argument of the constructor, since users' constructors take exactly these four.
    quantizer = kind.__new__(kind)
    quantizer.parameters = {name: parameters.get(name, each) for name, each in defaults.items()}
    kind.__init__(quantizer, bits, dimension, nodes, seed)
    return quantizer


class Unquantized(Quantizer):
    """Plain float64."""

    uses_round = False
    _dtype: np.dtype[np.floating] = np.dtype("<f8")

    def payload_size(self, round_: int) -> int:
        return self._dtype.itemsize * self.dimension

    def encode(self, values: Floats, reference: Floats, round_: int) -> tuple[Octets, int]:
        return values.astype(self._dtype, order="C").view(np.uint8), 0

    def decode(self, messages: Octets, reference: Floats, round_: int) -> Floats:
        return messages.view(self._dtype)


class Float32(Unquantized):
    """For a model whose weights are no more precise than that."""

    _dtype = np.dtype("<f4")
