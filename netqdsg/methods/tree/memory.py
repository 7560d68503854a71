"""What the root knows between iterations, to and from a method's state."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.methods.base import ROW_PREFIX, State


@dataclass(eq=False)
class PrivateState:
    """Arrays and then numbers, under keys that a site keeps on its own disk."""

    PREFIX: ClassVar[str] = ""

    def to_state(self) -> State:
        prefix = ROW_PREFIX + self.PREFIX
        cells = [(field.name, getattr(self, field.name)) for field in fields(self)]
        state = {prefix + name: cell for name, cell in cells if isinstance(cell, np.ndarray)}
        numbers = [cell for _, cell in cells if not isinstance(cell, np.ndarray)]
        return state | {prefix + "numbers": np.array(numbers, float)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        prefix = ROW_PREFIX + cls.PREFIX
        arrays: list[Any] = [state[prefix + f.name] for f in fields(cls) if f.type is Floats]
        return cls(*arrays, *state[prefix + "numbers"].tolist())


@dataclass(eq=False)
class Memory(PrivateState):
    """The *base* is the best point so far, and a *trial* is a point that is being evaluated.

    With none of it, as at the start, the root asks for a Hessian and a gradient where nodes stand.
    """

    gradient: Floats
    """Of the whole loss at the base, without penalties. One row."""
    shared: Floats
    """The other nodes' Hessians, added up as they last sent them."""
    diagonal: Floats
    """Of the whole first Hessian, which sets each variable's scale. One row."""
    pairs: Floats
    """A row for each step since then: the step, the gradient's change, and the Hessian's trace."""
    target: Floats
    """The trial that the root is moving the nodes to, until they are near enough. One row."""
    loss: float = math.nan
    trace: float = 0.0
    """Of the other nodes' Hessians at the base."""
    shared_trace: float = 0.0
    """The same, where they were sent."""
    fine: float = 0.0
    """1 once Hessians are asked for at full precision."""
    spacing: float = 0.0
    """Asked for in the next gradients."""
    noise: float = 0.0
    """The spacing that the base's gradient has."""
    repeats: float = 0.0
    """How often the latest gradient or step has been refined."""
    reach: float = math.inf
    """The longest step to try next, in the scale of `diagonal`."""
    first_slope: float = 0.0
    """The length of the first gradient, or of the root's own part if that is longer."""
    least_slope: float = math.inf
    fruitless: float = 0.0
    """Iterations in a row that lowered neither the objective nor its slope."""
    error: float = math.inf
    """The stopping rule's residual at the base."""
    stalled: float = 0.0

    @classmethod
    def blank(cls, dimension: int) -> "Memory":
        none = np.zeros((0, dimension))
        return cls(none, none, none, np.zeros((0, 2 * dimension + 1)), none)

    @classmethod
    def absent(cls, dimension: int) -> State:
        """The same keys with no rows, for the nodes that are not the root."""
        return {key: array[:0] for key, array in cls.blank(dimension).to_state().items()}
