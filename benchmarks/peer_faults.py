"""How seeded simulations end, of peers that start in any order, die and come back.

python -m benchmarks.peer_faults [FIRST_SEED COUNT] lists each trial without the right answer. With
a count of 1 it prints what every peer logged.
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


def main(first: int = 0, count: int = 1000) -> None:
    endings: Counter[tuple[str, str]] = Counter()
    faults: Counter[tuple[str, str, bool]] = Counter()
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as folder:
            trial = Trial(draw(seed), Path(folder)).play()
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
    main(*map(int, sys.argv[1:]))
