"""How a run is to go, checked once for the command line, config files and Python alike."""

import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from netqdsg.errors import InputError, unknown

DEFAULT_BITS = 8
RUNTIMES = ("tcp", "udp", "actors", "sim")
BARRIERS = ("global", "local", "none")
ON_LOSS = ("wait", "continue")
LAUNCHERS = ("local", "ray")
SCHEDULES = ("sqrt", "harmonic", "constant")
RANGES = ("auto", "paper", "clipped")
# Workers share the cores, so more BLAS threads would only fight each other.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Settings:
    radius: float | None = None
    largest_component: bool = False
    format: str | None = None
    weights: Any = "lazy-metropolis"

    method: Any = "auto"
    quantizer: Any = None
    bits: int | None = None
    """None leaves it to the method: see `width`."""
    range: str | float = "auto"
    step: str = "sqrt"
    step_size: float | None = None
    batch_size: int | None = None
    local_steps: int | None = None
    collect_bits: int | None = None
    param: Mapping[str, float] = field(default_factory=dict)
    rounds: int | None = None
    tol: float | None = None
    target_gap: float | None = None
    seed: int = 0
    test_fraction: float | None = None
    standard_errors: bool = False

    runtime: str = "tcp"
    workers: int | None = None
    multiplex: bool = False
    isolate: bool = False
    barrier: str = "global"
    launcher: str = "local"
    link: str | None = None
    coordinator_link: str | None = None
    slow: Sequence[str] = ()

    samples: int | None = None
    """None leaves it to the size of the problem."""
    checkpoint_seconds: float | None = None
    """None is every 5, but for those that would cost too many bytes."""
    round_timeout: float | None = None
    heartbeat_timeout: float = 20.0
    join_timeout: float = 300.0
    restarts: int = 5
    no_relay: bool = False
    tls_cert: str | os.PathLike[str] | None = None
    tls_key: str | os.PathLike[str] | None = None
    tls_ca: str | os.PathLike[str] | None = None

    directed: bool = False
    events: str | os.PathLike[str] | None = None
    on_loss: str = "wait"
    varying: Any = None
    mask: bool = False
    start: Any = None
    partition: str | None = None
    callback: Callable[[int, Any], Any] | None = None
    timeline: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        names = [each.name for each in fields(cls)]
        for name in options:
            if name in _OF_THE_PROBLEM:
                raise InputError(f"{name} is part of the problem: give it to netqdsg.Problem.")
            if name not in names:
                raise unknown("option", name, names)
        return cls(**{name: value for name, value in options.items() if value is not None})

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown(name, str(getattr(self, name)), choices)
        for name, (kind, example) in _KINDS.items():
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} is {getattr(self, name)!r}: write it as {example}.")
        if inspect.iscoroutinefunction(self.callback):
            raise InputError("The callback is async, and would never be awaited: use a plain def.")
        if isinstance(self.slow, str):
            self._store("slow", (self.slow,))
        self._store("slow", tuple(map(str, self.slow)))
        for name, (least, most) in _WHOLE.items():
            self._store(name, whole(name, getattr(self, name), least, most))
        for name in _POSITIVE:
            self._store(name, _number(name, getattr(self, name), zero=False))
        self._store("tol", _number("tol", self.tol, zero=True))
        self._store(
            "test_fraction", _number("test_fraction", self.test_fraction, zero=True) or None
        )
        if (self.test_fraction or 0) >= 1:
            raise InputError(
                f"--test-fraction is {self.test_fraction:g}: give a share, such as 0.2."
            )
        self._store("range", _range(self.range))
        self._store("param", {k: _number(f"param {k}", v, False) for k, v in self.param.items()})
        self._refuse_what_the_runtime_lacks()

    def _refuse_what_the_runtime_lacks(self) -> None:
        if not self.has_workers and (self.launcher != "local" or self.tls_cert):
            raise InputError(f"--runtime {self.runtime} has no workers or sockets: use tcp.")
        if self.runtime == "udp" and (self.tls_cert or self.tls_key or self.tls_ca):
            raise InputError(
                "TLS does not cover datagrams, which are authenticated but not encrypted: leave "
                "out the --tls options, or use --runtime tcp."
            )
        if self.runtime == "udp" and self.multiplex:
            raise InputError("Under --runtime udp a worker has one socket: leave out --multiplex.")
        if self.runtime == "tcp" and self.multiplex and self.barrier == "none":
            raise InputError(
                "--multiplex tells links apart by the order of the rounds, which --barrier none "
                "lacks: use --runtime udp, which also needs only one socket for each worker."
            )

    @property
    def has_workers(self) -> bool:
        """Whether the nodes run in processes of their own."""
        return self.runtime in ("tcp", "udp")

    @property
    def may_change(self) -> bool:
        """Whether nodes or links may come and go."""
        return self.events is not None or self.on_loss == "continue"

    @property
    def width(self) -> int:
        """The bits for each coordinate, under a method that has one width throughout."""
        return self.bits or DEFAULT_BITS

    @property
    def collected_width(self) -> int:
        """The bits for each collected weight, or 0 if the weights come as they are."""
        return self.collect_bits if self.collect_bits and self.collect_bits < 32 else 0

    def _store(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


_CHOICES = {
    "runtime": RUNTIMES,
    "barrier": BARRIERS,
    "launcher": LAUNCHERS,
    "step": SCHEDULES,
    "on_loss": ON_LOSS,
}
_OF_THE_PROBLEM = (
    *("loss", "huber_delta", "quantile", "l1", "l2", "box", "ball", "simplex"),
    *("data", "target", "positive", "impute", "weight_column", "sample_weight", "schema"),
    "solution",
)
_KINDS: dict[str, tuple[Any, str]] = {
    "param": (Mapping, "{'rho': 2.5}"),
    "link": (str | None, "'delay=20ms,rate=1Mbit'"),
    "coordinator_link": (str | None, "'delay=20ms'"),
    "no_relay": (bool, "True or False"),
    "directed": (bool, "True or False"),
    "events": (str | os.PathLike | None, "the path of a CSV file"),
    "partition": (str | None, "'sorted'"),
    "callback": (Callable | None, "a function of the round and x"),
    "mask": (bool, "True or False"),
    "isolate": (bool, "True or False"),
    "timeline": (bool, "True or False"),
    "standard_errors": (bool, "True or False"),
    "slow": (Sequence, "['3=5ms']"),
}
_WHOLE = {
    "bits": (1, 32),
    "batch_size": (1, 10**9),
    "local_steps": (1, 10**6),
    "collect_bits": (1, 32),
    "rounds": (1, 10**12),
    "seed": (0, 2**63 - 1),
    "workers": (1, 10**6),
    "samples": (0, 1024),
    "restarts": (0, 10**6),
}
_POSITIVE = (
    "radius",
    "step_size",
    "target_gap",
    "checkpoint_seconds",
    "round_timeout",
    "heartbeat_timeout",
    "join_timeout",
)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def whole(name: str, value: object, least: int, most: int) -> int | None:
    if value is None and getattr(Settings, name, 0) is None:
        return None
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    span = f"from {least} to {most}" if most < 10**6 else f"of {least} or more"
    raise InputError(f"{flag(name)} is {value!r}: give a whole number {span}.")


def _number(name: str, value: object, zero: bool) -> float | None:
    if value is None and getattr(Settings, name, 0) is None:
        return None
    if isinstance(value, Real) and (0 < float(value) < math.inf or (zero and value == 0)):
        return float(value)
    raise InputError(f"{flag(name)} is {value!r}: give a number {'from' if zero else 'above'} 0.")


def _range(value: str | float) -> str | float:
    if value in RANGES:
        return value
    try:
        gamma = float(value)
    except (TypeError, ValueError):
        raise unknown("range", str(value), [*RANGES, "a number for γ"]) from None
    return _number("range", gamma, zero=False) or gamma
