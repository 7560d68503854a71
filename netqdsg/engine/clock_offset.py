"""How far another host's clock is ahead of ours, from questions and their answers."""

from collections import deque

# Two quartz clocks, each good to 50 parts in a million.
DRIFT = 1e-4
_MOST_READINGS = 256


class ClockOffset:
    """The other clock was read at some time between our question and its answer.

    So the middle is right to within half of that round trip, however unequal its two ways are.
    """

    def __init__(self) -> None:
        self.readings: deque[tuple[float, float, float]] = deque(maxlen=_MOST_READINGS)
        """The other clock's time, the offset, and its error."""

    def add(self, asked: float, read: float, answered: float) -> None:
        self.readings.append((read, read - (asked + answered) / 2, (answered - asked) / 2))

    def between(self, first: float, last: float, same_host: bool) -> tuple[float, float]:
        """One offset for this span of the other clock, and the most by which it can be wrong."""
        error, offset = min(
            (error + DRIFT * max(abs(read - first), abs(read - last)), offset)
            for read, offset, error in self.readings
        )
        if all(abs(each) <= within for _, each, within in self.readings):
            # Processes on one host share the clock, and clocks of two hosts are hardly so close.
            return 0.0, 0.0 if same_host else error + abs(offset)
        return offset, error
