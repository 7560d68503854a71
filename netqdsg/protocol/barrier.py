"""The round barrier: no frame of a round leaves until all those of the round before have come.

Most workers arrive in every round, and are released from it. One that *skips* arrives only in
rounds in which it receives, which vouches for the senders too. It goes on at once, but holds its
next frames until it is released, which it is only before rounds in which it sends.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.messages import Allow, Release

# A worker that sends within this many rounds gets `Allow` in the packet that releases it.
SOON = 64
# Further than reports are apart. It bounds the search through rounds in which nobody receives.
_LONGEST_LEAD = 1024


class Turn(NamedTuple):
    """Those of the workers that skip that have a part in a round."""

    senders: Collection[int]
    receivers: Collection[int]


Orders = list[tuple[Sequence[int], tuple[Allow | Release, ...]]]
"""Some workers, and the messages that each is to get in one packet."""
_NOBODY = Turn((), ())


class Barrier:
    """For workers numbered from 0. `turn` takes a round, and is asked only if some skip."""

    def __init__(
        self,
        workers: int,
        first_round: int,
        skipping: Collection[int] = (),
        turn: Callable[[int], Turn] = lambda round_: _NOBODY,
    ) -> None:
        self.round = self.allowed = first_round
        """The first round that is not complete, and the first that may not begin."""
        self._first, self._skipping, self._turn = first_round, skipping, turn
        self._workers, self._reported = range(workers), first_round
        self._regular = [each for each in self._workers if each not in skipping]
        self._awaited: set[int] | None = None
        """None until the round has begun."""
        self._untold: set[int] = set()
        """Those that have yet to hear of `allowed`."""

    def allow(self, rounds: int, at_once: bool = False) -> Orders:
        """Meanwhile, a worker that is told later takes a neighbour's frame as its permission."""
        if at_once:
            self._untold.clear()
        elif self._skipping:
            for round_ in range(self.allowed, min(rounds, self.allowed + SOON)):
                self._untold.update(self._turn(round_).senders)
        self.allowed = rounds
        told = [each for each in self._workers if each not in self._untold]
        return [(told, (Allow(rounds),)), *self._advance()]

    def halt(self) -> None:
        """No `Allow` that is still owed may follow a `Halt`."""
        self._untold.clear()

    def reported(self, rounds: int) -> Orders:
        """Some worker has done this many rounds."""
        self._reported = max(self._reported, rounds)
        return self._advance()

    def arrive(self, worker: int, round_: int) -> Orders:
        if round_ != self.round or not self._awaited or worker not in self._awaited:
            raise ProtocolError(f"an arrival for round {round_} came in round {self.round}")
        self._awaited.remove(worker)
        return [] if self._awaited else self._advance()

    def _advance(self) -> Orders:
        orders: Orders = []
        while not self._awaited:
            if self._awaited is not None:
                if self._regular:
                    orders.append((self._regular, (Release(self.round),)))
                self.round, self._awaited = self.round + 1, None
            if self.round >= self.allowed:
                break
            turn = self._turn(self.round) if self._skipping else _NOBODY
            awaited = {*self._regular, *turn.receivers}
            if not awaited and self.round > self._reported + _LONGEST_LEAD:
                break
            self._awaited = awaited
            orders += map(self._clearance, turn.senders)
        return orders

    def _clearance(self, sender: int) -> tuple[Sequence[int], tuple[Allow | Release, ...]]:
        messages: list[Allow | Release] = [Allow(self.allowed)] if sender in self._untold else []
        self._untold.discard(sender)
        if self.round > self._first:
            messages.append(Release(self.round - 1))
        return [sender], tuple(messages)
