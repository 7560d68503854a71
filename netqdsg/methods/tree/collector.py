"""How the root gets an `Evaluation` from masked sums, in as few bits as it can.

A masked message cannot be shorter for a node whose numbers are small, so the root must say
beforehand how many bits the total needs. It predicts the total from its model, and asks only for
enough bits to cover the miss. Where that was too few, it asks again.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from netqdsg.arrays import Floats
from netqdsg.masks import fixed_point
from netqdsg.masks.lattice import MOST_WIDTH, Lattice
from netqdsg.methods.tree.memory import PrivateState
from netqdsg.methods.tree.messages import FINEST, FIRST_LEVELS, Order, as_floats
from netqdsg.methods.tree.model import QuadraticModel, curvature_floor
from netqdsg.methods.tree.request import FIRST_REQUEST, GRADIENT, HESSIAN, SCALARS, Request
from netqdsg.methods.tree.root import Evaluation
from netqdsg.problem.smooth import Smooth
from netqdsg.quantize import scales

# A gradient that needs more is refined in further passes, which are seldom all needed.
_MOST_GRADIENT_WIDTH = 20
# The lattice reaches this many times as far as the last predictions missed by.
_MARGIN = 4.0
# The root's own rows may not span all columns, so its guess at the least eigenvalue stops here.
_LEAST_GUESS = 1e-4
# Unless the loss is quadratic, the first Hessian is far from the last, so finer bits are wasted on
# it. Each later one may resolve this many times more. A small or fine one resolves all that it can.
_FIRST_FLOOR, _FLOOR_FALL = 0.01, 16


def _none() -> Floats:
    return np.zeros((0, 1))


@dataclass(eq=False)
class Sums(PrivateState):
    """Over the other nodes, at `point`. Each array is one column, and empty until it is known."""

    point: Floats = field(default_factory=_none)
    request: Floats = field(default_factory=_none)
    """The bytes of the last one."""
    scalars: Floats = field(default_factory=_none)
    gradient: Floats = field(default_factory=_none)
    """Only a prediction, while `has_gradient` is 0."""
    triangle: Floats = field(default_factory=_none)
    """Of the scaled Hessian."""
    scalar_size: float = fixed_point.USUAL_SIZE
    trace: float = 0.0
    has_gradient: float = 0.0
    doubt: float = math.inf
    """How far `gradient` may be off, at any one coordinate."""
    spacing: float = 0.0
    """The one that is asked for, and then the one that `gradient` has."""
    change: float = 0.0
    """The most that the last step could change a coordinate of the gradient by, under the model."""
    miss_share: float = 0.25
    """The share of that by which the last predictions missed."""
    wraps: float = 0.0
    """How often this gradient has been out of the lattice's reach."""
    floor: float = 0.0
    """If a Hessian is wanted: the share of its diagonal that it need not resolve. Else 0."""
    hessians: float = 0.0
    """How many have been wanted."""
    triangle_spacing: float = 0.0

    PREFIX = "sums_"


def rounding_steps(parties: int) -> float:
    """The most steps that so many roundings move a total by, barring a chance of 1e-11."""
    return min(parties / 2, 7 * math.sqrt(parties / 12))


def fewest_bits(parties: int) -> int:
    """With any fewer, a further pass could not halve the spacing."""
    return 1 + math.ceil(math.log2(3 * rounding_steps(parties) + 2))


class Collector:
    """Works on `Sums` in place. `bits` is None unless the user fixed the width."""

    def __init__(self, own: Smooth, hessian_error: float, bits: int | None) -> None:
        formulation = own.local.formulation
        self._own, self._hessian_error, self._bits = own, hessian_error, bits
        self._parties, self._dimension = formulation.present - 1, formulation.dimension
        self._share, self._ridge = formulation.l2, formulation.present * formulation.l2
        self._rounding = rounding_steps(self._parties)
        self._last_hessian = _none(), _none()

    def _own_hessian(self, sums: Sums) -> Floats:
        if not np.array_equal(self._last_hessian[0], sums.point):
            self._last_hessian = sums.point, self._own.hessian(sums.point[:, 0])
        return self._last_hessian[1]

    def begin(
        self,
        sums: Sums,
        order: Order,
        spacing: float,
        x: Floats,
        model: QuadraticModel | None,
    ) -> None:
        """Starts on an order to evaluate at x. `model` is the one that led there."""
        same_point = np.array_equal(sums.point[:, 0], x) and sums.has_gradient
        sums.change = 0.0
        if not same_point:
            sums.scalars, sums.gradient, sums.doubt = _none(), _none(), math.inf
            if model:
                memory = model.memory
                total, sums.change = model.loss_gradient_at(x)
                sums.gradient = (total - self._own.loss_and_gradient(x)[1])[:, None]
                sums.doubt = _MARGIN * sums.miss_share * sums.change + self._rounding * memory.noise
                sums.scalar_size = fixed_point.size_for(np.array([memory.loss, memory.trace]))
        sums.floor, sums.triangle = 0.0, _none()
        if Order.HESSIAN in order:
            sums.floor = curvature_floor(len(x), Order.FINE in order)
            if sums.floor > curvature_floor(len(x), fine=True) and not self._own.constant_hessian:
                sums.floor = max(sums.floor, _FIRST_FLOOR * _FLOOR_FALL**-sums.hessians)
            sums.scalars, sums.hessians = _none(), sums.hessians + 1
        sums.point, sums.spacing, sums.has_gradient, sums.wraps = x[:, None], spacing, 0, 0

    def next_request(self, sums: Sums) -> Request | None:
        """None once all that was ordered is known."""
        gradient = None if sums.has_gradient else self._gradient_lattice(sums)
        if not len(sums.scalars):
            with_sizes = bool(sums.floor) or not (gradient or sums.has_gradient)
            return Request(int(sums.scalar_size), with_sizes, gradient)
        if not np.isfinite(sums.scalars).all():
            return None
        if sums.floor and (hessian := self._hessian_lattice(sums)):
            return Request(0, False, gradient, hessian, self._column_scales(sums))
        return Request(0, False, gradient) if gradient else None

    def _lattice(self, doubt: float, spacing: float, widest: int) -> Lattice:
        """At this spacing, or as near to it as lets a total that is `doubt` off fit."""
        slack = self._rounding + 2
        spacing = max(spacing, doubt / (2.0 ** (widest - 1) - slack))
        spacing = scales.from_bytes(scales.to_bytes(spacing))
        return Lattice(spacing, min(1 + math.ceil(math.log2(doubt / spacing + slack)), widest))

    def _filled(self, doubt: float, spacing: float) -> Lattice:
        """The finest one that is no wider than this spacing needs."""
        return self._lattice(doubt, 0.0, self._lattice(doubt, spacing, MOST_WIDTH).width)

    def _gradient_lattice(self, sums: Sums) -> Lattice | None:
        if not len(sums.gradient):
            return None
        spacing = sums.spacing if sums.spacing >= FINEST else sums.doubt / FIRST_LEVELS
        widest = self._bits or _MOST_GRADIENT_WIDTH
        lattice = self._lattice(sums.doubt, max(spacing, _resolution(sums.gradient)), widest)
        return Lattice(lattice.spacing, self._bits or lattice.width)

    def _column_scales(self, sums: Sums) -> Floats:
        """They bring each entry of the whole Hessian to between -1 and 1."""
        own = np.diag(self._own_hessian(sums)) + self._share
        diagonal = sums.scalars[3:, 0] + own
        return np.asarray(scales.covering(np.sqrt(np.where(diagonal > 0, diagonal, 1))[None])[1][0])

    def _hessian_lattice(self, sums: Sums) -> Lattice | None:
        """None once the rounding is small beside the least eigenvalue, or beside the floor."""
        own, columns = self._own_hessian(sums), self._column_scales(sums)
        known = len(sums.triangle) > 0
        others = self._others(sums) if known else self._parties * own
        whole = (own + others + np.diag(self._ridge)) / columns / columns[:, None]
        used = sums.scalars[3:, 0] + np.diag(own) > 0
        least = np.linalg.eigvalsh(whole[np.ix_(used, used)]).min(initial=1.0)
        # The norm of a random symmetric matrix of the roundings, for a spacing of 1.
        noise = 2 * math.sqrt(self._dimension * self._parties / 12)
        if not known:
            allowed = max(self._hessian_error * max(least, _LEAST_GUESS), sums.floor)
            return self._filled(1, allowed / noise)
        error = noise * sums.triangle_spacing
        if error <= max(2 * self._hessian_error * least, 1.5 * sums.floor):
            return None
        # An eigenvalue that is lost in the rounding may be far smaller, or zero.
        least = least if least > error else error / 256
        spacing = max(self._hessian_error * least, sums.floor) / noise
        return self._filled(self._rounding * sums.triangle_spacing, spacing)

    def _others(self, sums: Sums) -> Floats:
        columns, upper = self._column_scales(sums), np.zeros((self._dimension, self._dimension))
        upper[np.triu_indices(self._dimension)] = sums.triangle[:, 0]
        return np.asarray((upper + np.triu(upper, 1).T) * columns * columns[:, None])

    def take(self, sums: Sums, request: Request, totals: dict[str, bytes]) -> None:
        """Learns from the sums that answer the request."""
        if request.gradient:
            self._take_gradient(sums, request.gradient, totals[GRADIENT])
        if request.scalar_size:
            self._take_scalars(sums, request, totals[SCALARS])
        if request.hessian:
            count = self._dimension * (self._dimension + 1) // 2
            before = sums.triangle[:, 0] if len(sums.triangle) else np.zeros(count)
            found = request.hessian.decode(totals[HESSIAN], before)
            # Only chance, or a matrix that is not semidefinite, puts it out of reach.
            sums.triangle = (before if found is None else found)[:, None]
            sums.triangle_spacing = request.hessian.spacing
            if found is None:
                sums.triangle_spacing = 4 * request.hessian.reach

    def _take_scalars(self, sums: Sums, request: Request, total: bytes) -> None:
        found = fixed_point.decode(total, request.scalar_size, self._parties)
        if found is None:
            sums.scalar_size = fixed_point.larger(request.scalar_size)
            return
        sums.scalars, sums.trace = found[:, None], found[1] if len(found) > 1 else sums.trace
        if not len(sums.gradient):
            sums.gradient, sums.doubt = np.zeros((self._dimension, 1)), found[2]

    def _take_gradient(self, sums: Sums, lattice: Lattice, total: bytes) -> None:
        found = lattice.decode(total, sums.gradient[:, 0])
        if found is None:
            sums.wraps += 1
            sums.doubt = min(lattice.reach * 16 ** min(2 ** (sums.wraps - 1), 16), 1e140)
            return
        if sums.change:
            miss = np.abs(found - sums.gradient[:, 0]).max() / sums.change
            sums.miss_share = max(min(miss, 100), sums.miss_share / 2)
        # No finer lattice would give a better float64, so the one that was asked for is met.
        if lattice.spacing > 2 * _resolution(found) or sums.spacing < FINEST:
            sums.spacing = lattice.spacing
        sums.gradient, sums.has_gradient = found[:, None], 1
        sums.doubt = self._rounding * lattice.spacing

    def evaluation(self, sums: Sums) -> Evaluation:
        """Call it once there is no `next_request`."""
        loss, gradient = self._own.loss_and_gradient(sums.point[:, 0])
        if not (np.isfinite(sums.scalars).all() and np.isfinite(gradient).all()):
            return Evaluation(math.inf, np.zeros(self._dimension), 0.0, 0.0, None)
        hessian = None
        if sums.floor:
            # Rounding may have left an eigenvalue below zero.
            columns = self._column_scales(sums)
            values, vectors = np.linalg.eigh(self._others(sums) / columns / columns[:, None])
            root = vectors * np.sqrt(values.clip(0)) * columns[:, None]
            hessian = root @ root.T
            sums.triangle = _none()
        loss, gradient = loss + sums.scalars[0, 0], gradient + sums.gradient[:, 0]
        return Evaluation(loss, gradient, sums.trace, sums.spacing, hessian)

    def first(self, x: Floats) -> Sums:
        """As the nodes start: each knows the first request without being told."""
        sums = Sums(request=as_floats(FIRST_REQUEST.encode())[:, None])
        self.begin(sums, Order.EVALUATE | Order.HESSIAN, 0.0, x, None)
        return sums


def _resolution(values: Floats) -> float:
    return float(np.abs(values).max()) * 2.0**-52
