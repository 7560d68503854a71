"""All that decides one run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Setting:
    task: str
    skewed: bool
    rule: str
    """`signs` or `low-rank`, which netqdsg runs, `alone`, or a key of `rivals.RULES`."""
    rounds: int
    """The steps are split into this many stretches. After the last, the weights are collected."""
    rate: float
    seed: int = 0
    collect_bits: int = 32

    ring: bool = False
    """All links of a ring in each round, in place of a hypercube's matchings in turn."""
    mixing: float = 1.0
    keep: float = 0.0
    """netqdsg's parameter. For signs, above 0, only this share of the changes is sent."""
    momentum: float = 0.0
    outer_rate: float = 1.0
    rank: int = 0
    """Above 0, PowerSGD compresses what is averaged."""
    own_share: float = 0.0
    """The share of what low rank has yet to send that a node keeps in its own weights."""

    @property
    def by_netqdsg(self) -> bool:
        return self.rule in ("signs", "low-rank")

    @property
    def traffic(self) -> tuple[object, ...]:
        """The fields that decide the bytes."""
        sizes = (
            self.task,
            self.rule,
            self.rounds,
            self.ring,
            self.keep,
            self.rank,
            self.collect_bits,
        )
        # The length of a low-rank message depends on its numbers.
        return (
            (*sizes, self.skewed, self.rate, self.own_share) if self.rule == "low-rank" else sizes
        )
