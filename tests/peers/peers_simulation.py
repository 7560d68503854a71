"""Plays a `Scenario` with real peers, files and state folders. A seed repeats to the byte."""

import math
import random
import shutil
from collections import deque
from functools import partial
from unittest import mock

from peers_simulation_draw import tables
from peers_simulation_loop import Process, World
from peers_simulation_network import PORT, Network

from netqdsg.cli import peer as command
from netqdsg.drivers.worker.site import Site

# A process that outlasts the last start or fault by this many --join-timeouts has hung.
_PATIENCE = 8


class Trial:
    def __init__(self, scenario, folder):
        self.scenario, self._folder, self.tables = scenario, folder, tables(scenario)
        self.world = World(random.Random(scenario.seed))
        self.network = Network(self.world, scenario.names, scenario.delays)
        self.struck = []
        """Each fault that found a victim: its kind, the phase that it fell in, and if that led."""
        self.gone, self.cut_for_good = set(), set()
        self._faults, self._armed, self._deadline = deque(scenario.faults), None, 0.0
        self._phase, self._leader, self._returns = "discovery", None, {}
        self._touched = set()

    def folder_of(self, name):
        return self._folder / str(self.scenario.names.index(name))

    def stayed_linked(self, link):
        """Whether no fault touched the link, or either of its ends."""
        return link not in self._touched and self._touched.isdisjoint(link)

    def play(self):
        world, scenario = self.world, self.scenario
        (self._folder / "secret").write_text("the same at every peer")
        for name, rows in self.tables.items():
            self.folder_of(name).mkdir()
            lines = ["age,dose,ward,outcome", *(",".join(map(str, row)) for row in rows)]
            (self.folder_of(name) / "own.csv").write_text("\n".join(lines) + "\n")
            self._start_after(scenario.starts[name], name)
        evaluating = mock.patch.object(Site, "_evaluate", self._marking("end", Site._evaluate))
        showing = mock.patch.object(command, "_show", self._marking("result", command._show))
        with world.patched(), self.network.patched(), evaluating, showing:
            self._reach("discovery")
            until = 0.0
            while until < self._deadline:
                world.run(until := self._deadline)
            self.log, self.hung = world.log, [x.name for x in world.processes if x.alive]
            self.tracebacks = [text for each in world.processes for text in each.tracebacks]
        return self

    def _start_after(self, seconds, name):
        self._returns[name] = token = object()
        if seconds == math.inf:
            self.gone.add(name)
        else:
            self._allow(seconds)
            self.world.after(seconds, self._start, name, token)

    def _allow(self, seconds):
        patience = _PATIENCE * self.scenario.options["join_timeout"]
        self._deadline = max(self._deadline, self.world.now + seconds + patience)

    def _start(self, name, token):
        if self._returns[name] is token:
            host = self.network.hosts[name]
            host.up, host.process = True, Process(self.world, host, partial(self._main, name))

    async def _main(self, name):
        scenario, folder = self.scenario, self.folder_of(name)
        hosts = [self.network.hosts[each] for each in scenario.dials[name]]
        peer, run = command.make_peer(
            scenario.options
            | {
                "node": name,
                "peers": len(scenario.names),
                "listen": f"0.0.0.0:{PORT}",
                "neighbour": [
                    f"{host.domain if scenario.by_domain else host.address}:{PORT}"
                    for host in hosts
                ],
                "secret_file": str(self._folder / "secret"),
                "data": str(folder / "own.csv"),
                "state": str(folder / "state"),
                "out": str(folder / "out"),
                "json": True,
            }
        )
        run.prepare = self._marking("set-up", run.prepare)
        run.progress = lambda progress: self._phase == "set-up" and self._reach("rounds")
        ending = await peer.run()
        return ending.status, ending.reason

    def _marking(self, phase, function):
        def marked(*arguments):
            self._reach(phase)
            return function(*arguments)

        return marked

    def _reach(self, phase):
        """Arms the next fault, if its time has come."""
        self._phase = "end" if phase == "result" else phase
        if phase == "set-up":
            self._leader = self.world.running.name
        if not self._faults:
            return
        fault = self._faults[0]
        if fault.phase == "end":
            due = phase == "result" or (phase == "end" and not fault.at_result)
        else:
            due = phase == fault.phase or fault.phase == "discovery"
        if due and self._armed is not fault:
            self._armed = fault
            self.world.after(fault.delay, self._strike, fault)
        elif phase == "result" and fault.phase != "end":
            # The fit was too quick for it.
            self.world.after(0, self._strike, fault)

    def _strike(self, fault):
        if not self._faults or self._faults[0] is not fault:
            return
        self._faults.popleft()
        name = fault.victim or self._leader or self.scenario.names[0]
        host, phase = self.network.hosts[name], self._phase
        self._touched |= set() if fault.kind == "cut" else {name}
        if fault.kind == "cut":
            self._cut(name, fault.away)
            self.struck.append((fault.kind, phase, name == self._leader))
        elif not host.process:
            self._start_after(self.scenario.starts[name] + fault.away, name)
            self.struck.append(("late start", phase, False))
        elif host.process.alive:
            self.world.note(f"{fault.kind} {name} in {phase}, for {fault.away:.3g} s")
            host.kill(silently=fault.kind == "host")
            if not fault.keeps_state:
                shutil.rmtree(self.folder_of(name) / "state", ignore_errors=True)
            self._start_after(fault.away, name)
            self.struck.append((fault.kind, phase, name == self._leader))
        self._reach("end" if phase == "end" else "discovery")

    def _cut(self, name, away):
        cut = self.network.cut
        if links := [each for each in self.scenario.delays if name in each and each not in cut]:
            link = self.world.random.choice(links)
            self.world.note(f"cut {sorted(link)}, for {away:.3g} s")
            cut.add(link)
            self._touched.add(link)
            self._allow(0 if away == math.inf else away)
            if away == math.inf:
                self.cut_for_good.add(link)
            else:
                self.world.after(away, cut.remove, link)
