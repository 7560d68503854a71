"""Where a coordinator waits for workers that others start."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Endpoint:
    listen: tuple[str, int]
    secret: bytes = field(repr=False)
