"""The rounds after which workers report. Both ends work them out, so none has to be asked for."""

from dataclasses import dataclass

from netqdsg.methods.stopping import CHECK_STRIDE, next_check, stride


@dataclass(frozen=True)
class Schedule:
    samples: int
    """Estimates sampled for the curves each time the round count doubles; 0 for none."""
    last: int
    """The round limit, which always gets a report."""
    check_stride: int = CHECK_STRIDE

    def next_check(self, after: int) -> int:
        return next_check(after, self.check_stride)

    def next_sample(self, after: int) -> int:
        step = stride(after, self.samples) if self.samples else 1 << 62
        return (after // step + 1) * step

    def next_report(self, after: int) -> int:
        return min(self.next_check(after), self.next_sample(after), self.last)

    def samples_at(self, round_: int) -> bool:
        return self.next_sample(round_ - 1) == round_

    def checks_at(self, round_: int) -> bool:
        return self.next_check(round_ - 1) == round_
