"""How seeded simulations end, of peers that start in any order, die and come back.

python -m benchmarks.peer_faults [FIRST_SEED COUNT [1]] lists each trial without the right answer.
With a count of 1 it prints what every peer logged. A last 1 adds cut links and lasting losses.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.common import print_table

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "peers"))

from peers_simulation import Trial
from peers_simulation_draw import draw
from peers_simulation_judge import RIGHT, UNACCEPTABLE, judge


def main() -> None:
    for harsher in (0, 1):
        play(0, 1000, harsher)


def play(first: int, count: int, harsher: int = 0) -> None:
    endings: Counter[tuple[str, str]] = Counter()
    faults: Counter[tuple[str, str, bool]] = Counter()
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as folder:
            trial = Trial(draw(seed, only_restarts=not harsher), Path(folder)).play()
            verdict = judge(trial)
        endings[verdict.ending, "" if verdict.ending == UNACCEPTABLE else verdict.detail] += 1
        faults.update(trial.struck)
        if count == 1:
            print(trial.scenario, *trial.log, sep="\n")
        if verdict.ending != RIGHT:
            print(f"Seed {seed}: {verdict.ending}. {verdict.detail}", file=sys.stderr, flush=True)
    print_table(
        ["Ending", "", "Trials"], [[*key, number] for key, number in sorted(endings.items())]
    )
    kinds = sorted({key[:2] for key in faults})
    print_table(
        ["Fault", "During", "At the leader", "Elsewhere"],
        [[*kind, faults[*kind, True], faults[*kind, False]] for kind in kinds],
    )


if __name__ == "__main__":
    play(*map(int, sys.argv[1:] or (0, 1000)))
