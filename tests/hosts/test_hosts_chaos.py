"""Seeded faults in the middle of a run. NETQDSG_CHAOS_TRIALS=50 runs the long version."""

import os
import random
import time

import pytest
from hosts_relay import relayed_worker
from hosts_stage import ENDLESS, assert_same_bits_as_sim, is_running, wait_for
from hosts_tables import write_sites

from netqdsg.api.options import command_line

TRIALS = int(os.environ.get("NETQDSG_CHAOS_TRIALS", "3"))
METHODS = [
    {"method": "admm", "bits": 2, "rows_per_node": 3, "loss": "absolute"},
    {"method": "tree", "data": "all.csv", "loss": "huber"},
    {"method": "admm", "data": "all.csv", "loss": "absolute", "bits": 4},
    {"method": "gradient-tracking", "bits": 3},
    {"method": "nids", "bits": 2},
    {"method": "extra", "bits": 4},
    {"method": "random", "bits": 5},
    {"method": "qdsg", "bits": 4},
    {"method": "choco", "quantizer": "qsgd"},
    {"method": "primal-dual", "bits": 3, "rows_per_node": 2, "loss": "hinge"},
    {"method": "growing", "bits": 3},
    {"method": "qdsg", "bits": 12, "range": "clipped", "step": "harmonic"},
]


class Launched:
    """`netqdsg run`, which restarts its own workers."""

    faults = ("kill", "pause", "freeze", "kill_coordinator")

    def __init__(self, stage, chance, line):
        self.stage, self.chance = stage, chance
        self.leader = stage.start(f"run --out out --workers 2 {line}")

    def victim(self):
        return self.chance.choice([p for p in self.leader.process.children() if is_running(p)])

    def kill(self):
        self.victim().kill()
        return 1

    def pause(self):
        """Shorter than the heartbeat timeout, so the run need not go back."""
        victim = self.chance.choice([self.victim(), self.leader.process])
        victim.suspend()
        time.sleep(self.chance.uniform(0.05, 0.3))
        victim.resume()
        return 0

    def freeze(self):
        before, victim = self.leader.log.count("was silent"), self.victim()
        victim.suspend()
        self.leader.says("was silent", before + 1)
        self.thaw(victim)
        return 1

    def thaw(self, victim):
        wait_for(lambda: not is_running(victim), "the frozen worker to be replaced")

    def kill_coordinator(self):
        self.leader.kill()
        self.leader = self.stage.start("resume out")
        return 0

    def workers_end(self):
        wait_for(lambda: not self.stage.processes(), "the workers to end")


class Joined(Launched):
    """`netqdsg coordinator`, with workers whose every socket passes through a relay."""

    faults = (*Launched.faults, "cut_links", "cut_control")

    def __init__(self, stage, chance, line):
        self.stage, self.chance = stage, chance
        self.leader = stage.coordinator(f"--workers 3 {line}")
        places = [relayed_worker(stage, claim) for claim in ("--node 1 --node 4", "", "")]
        self.starts, self.controls, self.links = zip(*places, strict=True)
        self.workers = [start() for start in self.starts]

    def victim(self):
        return self.chance.choice(self.workers).process

    def kill(self):
        number = self.chance.randrange(3)
        self.workers[number].kill()
        self.workers[number] = self.starts[number]()
        return 1

    def thaw(self, victim):
        victim.resume()

    def cut_links(self):
        return self._cut(self.links)

    def cut_control(self):
        return self._cut(self.controls)

    def _cut(self, relays):
        shuffled = self.chance.sample(relays, len(relays))
        wait_for(lambda: any(relay.cut() for relay in shuffled), "a connection to cut")
        return 1

    def workers_end(self):
        for worker in self.workers:
            worker.ends(0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(TRIALS))
def test_faults_change_no_bit(stage, seed):
    chance = random.Random(seed)
    options = METHODS[seed % len(METHODS)] | {"topology": "grid:2x3", "seed": seed}
    if "data" in options:
        write_sites(stage.folder, [20, 30])
        options["data"] = str(stage.folder / options["data"])
    layout = {"barrier": ("global", "local")[seed % 2], "multiplex": chance.random() < 0.5}
    line = command_line("", options | layout).removeprefix("netqdsg ''")
    kind = Launched if seed % 5 == 2 else Joined
    run = kind(stage, chance, f"{line} {ENDLESS} --heartbeat-timeout 1 --restarts 100")
    last = stage.advances()
    for fault in chance.sample(kind.faults, len(kind.faults)):
        time.sleep(chance.uniform(0, 0.1))
        # Each fault strikes after a checkpoint, and the run must count it and get further.
        last = stage.advances(last.totals.recoveries + getattr(run, fault)())
    run.leader.kill()
    stage.finish("--heartbeat-timeout 60").ends(0)
    run.workers_end()

    result = stage.result()
    assert result.rounds > last.round
    assert result.recoveries >= len(kind.faults) - 2
    assert result.bytes.repeated > 0
    assert_same_bits_as_sim(result, **options)
