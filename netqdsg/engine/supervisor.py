"""Leads a run from its first stage to its outcome, through events and faults. It does no I/O.

`Supervisor.run` yields the orders of `orders.py`, and is sent their answers. The coordinator obeys
them with workers, and `sim` in its own process.

An *epoch* is a stretch of stages on the same links. A fault ends it, and the next one starts from
the latest checkpoint.
"""

import contextlib
import logging
import math
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from netqdsg.engine import orders
from netqdsg.engine.monitor import Monitor
from netqdsg.engine.orders import (
    Interrupted,
    Orders,
    Overdue,
    RecoverableFault,
    Report,
    Saved,
    Update,
)
from netqdsg.engine.outcome import Outcome
from netqdsg.engine.succession import Succession
from netqdsg.errors import RunError
from netqdsg.plan.job import Job
from netqdsg.plan.stage import Stage
from netqdsg.plan.summation import summation_of
from netqdsg.plan.training import asks_nodes_for_scores, has_diverged, joining_too_soon, unpacked
from netqdsg.store.checkpoint import Checkpoint
from netqdsg.store.history import History

log = logging.getLogger("netqdsg")

_CHECKPOINT_SECONDS = 5.0
# A checkpoint is sent for certain, and saves bytes only after a fault. So by default it waits until
# the links have carried this many times its size, or until this many seconds of work are at stake.
_BYTES_AT_STAKE, _SECONDS_AT_STAKE = 4, 60.0
# A node's state before any has been seen, in vectors. The built-in methods have 3 to 6.
_USUAL_VECTORS = 4


class Supervisor:
    """For one run. The checkpoints that it makes lack the totals that its driver has counted.

    Args:
        job: The run's.
        saves: Whether to take checkpoints now and then, which only a driver that neither keeps
            them nor has faults can do without.
        kept: Whether `Keep` writes them down.
        hops: How many links a node's state crosses, on average, on its way into a checkpoint.
    """

    def __init__(self, job: Job, saves: bool, kept: bool, hops: float = 1.0) -> None:
        self._job, self._saves, self._kept, self._hops = job, saves, kept, hops
        self._latest: Checkpoint | None = None
        """The one to go back to."""
        self._base: Checkpoint | None = None
        """The one that the nodes were last set up from, which has the state of absent nodes."""
        self._ended: Checkpoint | None = None
        """The run's last. Of those on disk, only that one has all that a result needs."""
        self._monitor: Monitor | None = None
        """None between epochs."""
        self._update, self._save_due = Update(0.0), math.nan
        self._interval = job.settings.checkpoint_seconds or _CHECKPOINT_SECONDS
        self._save_after = min(self._interval, 1.0)
        """The seconds from the next update to a checkpoint. The first one comes early."""
        self._faults_in_a_row = 0
        self._failed_links: set[tuple[int, int]] = set()
        """Since the run last got any further."""
        self._silent: set[tuple[int, int]] = set()

    def run(self) -> Orders[Outcome]:
        while True:
            try:
                try:
                    if outcome := (yield from self._epoch()):
                        return outcome
                except RecoverableFault as fault:
                    if failure := (yield from self._recover(fault)):
                        return self._stopped_early(failure)
            except (RunError, Interrupted) as error:
                yield orders.Abort(wait=False)
                return self._stopped_early(str(error) if isinstance(error, RunError) else None)

    def _epoch(self) -> Orders[Outcome | None]:
        """Returns None if the run goes on in another."""
        self._monitor, self._update = None, Update(self._update.now)
        gathered: orders.Gathered = yield orders.Gather(self._latest)
        self._job, self._latest = gathered.job, gathered.start
        # They join in the next epoch, once a pause has fetched their neighbours' weights.
        later = joining_too_soon(self._job, self._latest, gathered.without_worker)
        self._update = replace(self._update, newcomer=bool(later))
        without_worker = {*gathered.without_worker, *later}
        self._stages = Succession(self._job, self._latest, without_worker, self._silent)
        yield from self._begin(deepcopy(self._latest.history), self._latest, new_epoch=True)
        while True:
            monitor = yield from self._advance()
            history, ending = monitor.history, self._ends(monitor)
            if not (ending or self._update.newcomer) and self._stages.only_links_change(history):
                if fresh := (yield from self._pause(save=False, ending=False))[0]:
                    yield from self._keep(fresh)
                # With no barrier, the nodes may have run on into another event.
                if self._stages.only_links_change(history):
                    yield from self._begin(history, None, new_epoch=False)
                    continue
            last, saved = yield from self._pause(save=True, ending=ending)
            assert last
            if self._ends(monitor):
                self._latest = self._ended = last
                return (yield from self._finish(monitor, last))
            if monitor.status or self._update.newcomer:
                yield from self._keep(last)
                needed = self._stages.next_present(history)
                hosted = not saved or saved.hosted is None or np.isin(needed, saved.hosted).all()
                if self._update.newcomer or not hosted:
                    yield orders.Abort(wait=True)
                    return None
                yield from self._begin(history, last, new_epoch=False)
            # Otherwise the nodes had no barrier, and left the target before they had all stopped.

    def _begin(self, history: History, start: Checkpoint | None, new_epoch: bool) -> Orders[None]:
        earlier, self._monitor = self._monitor, None
        stage, start = yield from self._stages.next(history, start)
        if stage.job.no_barrier and self._stages.restarted and not new_epoch:
            # Messages that are under way would be misread, so they go with their links.
            new_epoch = True
            yield from self._abort_between_stages()
        yield orders.Begin(stage, start, new_epoch)
        self._base = start or self._base
        same = earlier and np.array_equal(earlier.stage.present, stage.present)
        judged = earlier.judged if earlier and same else self._job.among(stage.present)
        self._monitor = Monitor(stage, judged, history, self._earlier_control)

    @property
    def _earlier_control(self) -> int:
        return sum(self._latest.totals.control.values()) if self._latest else 0

    def _abort_between_stages(self) -> Orders[None]:
        aborted: orders.Aborted = yield orders.Abort(wait=True)
        if aborted.lost_workers:
            raise RecoverableFault(aborted.lost_workers)

    def _ends(self, monitor: Monitor) -> bool:
        """Whether the run ends with this stage, as things stand."""
        if self._update.interrupted or monitor.status not in (None, "finished"):
            return True
        return monitor.history.rounds >= self._stages.spec.rounds

    def _advance(self) -> Orders[Monitor]:
        """Runs until the stage is over, or something outside asks for a pause."""
        monitor = self._monitor
        assert monitor
        while not (monitor.status or self._update.interrupted or self._update.newcomer):
            save = self._saves and self._update.now > self._save_due
            save = save and self._saves_work(monitor)
            progress = monitor.progress(self._stages.spec.rounds)
            self._update = yield orders.Run(monitor.allowed, progress, save)
            if math.isnan(self._save_due):
                self._save_due = self._update.now + self._save_after
            fresh, _ = yield from self._take(self._update)
            if fresh:
                yield from self._keep(fresh)
        return monitor

    def _saves_work(self, monitor: Monitor) -> bool:
        """Whether a checkpoint that is due would save more than it costs."""
        settings, latest = self._job.settings, self._latest
        assert latest
        free = settings.runtime in ("sim", "actors") or monitor.stage.long_vectors
        waited = self._update.now - self._save_due + self._save_after
        if free or settings.checkpoint_seconds or waited > _SECONDS_AT_STAKE:
            return True
        arrays = (*latest.state.arrays.values(), *latest.references.arrays.values())
        numbers = len(monitor.stage.present) * latest.spec.formulation.dimension * _USUAL_VECTORS
        size = sum(each.nbytes for each in arrays) or 8 * numbers
        sent = monitor.history.link_bytes - latest.history.link_bytes
        return sent >= _BYTES_AT_STAKE * self._hops * size

    def _pause(self, save: bool, ending: bool) -> Orders[tuple[Checkpoint | None, Saved | None]]:
        assert self._monitor
        stage = self._monitor.stage
        # A new link's ends share their references only in its first round.
        first = min(stage.first_round + bool(stage.change), stage.spec.rounds)
        sample = self._monitor.status == "target"
        update: Update = yield orders.Pause(first, save, ending, sample)
        self._update = replace(self._update, now=update.now)
        return (yield from self._take(update))

    def _take(self, update: Update) -> Orders[tuple[Checkpoint | None, Saved | None]]:
        """Judges the reports. Returns the newest checkpoint among them, and what it was made of."""
        monitor, fresh, saved = self._monitor, None, None
        assert monitor
        for report in update.reports:
            if isinstance(report, Saved):
                saved = report
                if report.snapshot.outputs.dtype == np.uint8:
                    snapshot = yield orders.Compute(
                        partial(unpacked, monitor.stage, report.snapshot)
                    )
                    saved = replace(report, snapshot=snapshot)
                if monitor.stage.spec.training and has_diverged(report.snapshot.state):
                    monitor.history.rule = replace(monitor.history.rule, diverged=True)
                fresh = self._checkpoint(saved, monitor.history)
            elif _is_slow_to_judge(report, monitor.stage):
                yield orders.Compute(partial(monitor.take, report))
            else:
                monitor.take(report)
        return fresh, saved

    def _checkpoint(self, saved: Saved, history: History) -> Checkpoint:
        base, latest = self._base, self._latest
        assert base
        assert latest
        if len(saved.nodes) < len(self._monitor.stage.present if self._monitor else ()):
            # The other nodes' worker is lost, so the newest state that they have is this.
            newer = latest if latest.round > base.round else base
            base = replace(newer, saturated=base.saturated)
        base = replace(base, spec=self._stages.spec, totals=latest.totals)
        if saved.on_disk and "x" not in saved.snapshot.state.arrays:
            return base.advanced_on_disk(saved.snapshot.saturated, deepcopy(history))
        fresh = base.advanced(saved.snapshot, saved.nodes, deepcopy(history))
        return replace(fresh, on_disk=saved.on_disk)

    def _keep(self, fresh: Checkpoint) -> Orders[None]:
        if not fresh.is_worth_keeping:
            return
        yield orders.Keep(fresh)
        if self._latest and fresh.round > self._latest.round:
            self._faults_in_a_row = 0
            self._failed_links.clear()
        self._latest, self._save_due = fresh, math.nan
        self._save_after = self._interval

    def _finish(self, monitor: Monitor, last: Checkpoint) -> Orders[Outcome]:
        status = monitor.status or "interrupted"
        if status == "finished" and last.round < last.spec.rounds:
            status = "interrupted"
        if last.on_disk and last.is_worth_keeping:
            # Now, while the workers are still there to delete their older files.
            yield orders.Keep(last)
        outcome, self._monitor = Outcome(self._job, last, status), None
        if asks_nodes_for_scores(self._job, last):
            # The result can do without these, so a fault now is not worth a recovery.
            with contextlib.suppress(RecoverableFault, Interrupted):
                scores = yield orders.ScoreMean(last, monitor.stage.present)
                outcome = replace(outcome, mean_scores=scores)
        asks_sites = self._job.sites and status != "interrupted"
        if asks_sites:
            outcome = yield orders.Evaluate(outcome, monitor.stage.present)
        if summation := summation_of(monitor.stage, last, status):
            summed = yield from self._sum_hessians(*summation, last.round)
            outcome = replace(outcome, summation=summed)
        if asks_sites:
            yield orders.Deliver(outcome)
        return outcome

    def _sum_hessians(self, stage: Stage, start: Checkpoint, after: int) -> Orders[Checkpoint]:
        """In an epoch of its own. After a fault in it, the finished run leads here again."""
        yield from self._abort_between_stages()
        yield orders.Begin(stage, start, new_epoch=True, rounds_before=after)
        update: Update = yield orders.Pause(stage.spec.rounds, save=True)
        monitor = Monitor(stage, stage.job, start.history, 0)
        *reports, saved = update.reports
        for report in reports:
            assert isinstance(report, Report)
            monitor.take(report)
        assert isinstance(saved, Saved)
        return start.advanced(saved.snapshot, saved.nodes, monitor.history)

    def _recover(self, fault: RecoverableFault) -> Orders[str | None]:
        """Ends the epoch. Returns why the run cannot go on, if it cannot."""
        settings, job = self._job.settings, self._job
        goes_without = settings.on_loss == "continue"
        if goes_without and job.no_barrier and self._monitor:
            # Nodes may be saved at any moments, so those that are left lose nothing.
            update = yield orders.Pause(0, save=True, after_fault=True)
            self._latest = (yield from self._take(update))[0] or self._latest
        self._faults_in_a_row += 1
        final = self._faults_in_a_row > settings.restarts or isinstance(fault, Overdue)
        aborted: orders.Aborted = yield orders.Abort(wait=goes_without or not final)
        reason, down = aborted.lost_workers or str(fault), []
        if goes_without and not aborted.lost_workers:
            down = self._links_to_take_down(fault, aborted)
        if goes_without and (aborted.lost_workers or down):
            self._faults_in_a_row = 0
        elif isinstance(fault, Overdue):
            return f"{fault}, waiting for {job.name_nodes(aborted.late_nodes)}."
        elif final:
            return f"{reason} No recovery is left (--restarts)."
        if down:
            self._silent.update(down)
            more = f", with {len(down) - 1:,} more" * (len(down) > 1)
            reason = (
                reason.rstrip(".")
                + f". The link between {job.name_nodes(down[0])} is taken down{more}."
            )
        log.warning("%s Going on from round %d.", reason, self._latest.round if self._latest else 0)
        if latest := self._latest:
            totals = replace(latest.totals, recoveries=latest.totals.recoveries + 1)
            self._latest = replace(latest, totals=totals)
        if not (aborted.lost_workers or down):
            # A link that is down refuses at once, which would use up every try in a moment.
            yield orders.Sleep(min(2 ** min(self._faults_in_a_row - 1, 8) - 1, 60) / 2)
        return None

    def _links_to_take_down(
        self, fault: RecoverableFault, aborted: orders.Aborted
    ) -> list[tuple[int, int]]:
        """Those that stayed silent, and those that have failed again after they were made anew."""
        if isinstance(fault, Overdue):
            return sorted(aborted.silent_links)
        down = set(fault.links) if fault.silent else self._failed_links.intersection(fault.links)
        self._failed_links.update(fault.links)
        return sorted(down)

    def _stopped_early(self, failure: str | None) -> Outcome:
        latest = self._latest
        if failure and latest and latest.on_disk and self._kept:
            failure += f" Round {latest.round:,} is saved, and `netqdsg resume` goes on from it."
        if not latest or not latest.state.arrays or (latest.on_disk and latest is not self._ended):
            raise RunError(failure) if failure else Interrupted
        return Outcome(self._job, latest, "failed" if failure else "interrupted", failure=failure)


def _is_slow_to_judge(report: Report, stage: Stage) -> bool:
    """The user's code may take any time, and a subset of the rows needs a central solve."""
    job = stage.job
    own_solve = job.settings.target_gap and len(stage.present) < job.topology.size
    judged = report.outputs is not None and bool(job.extensions.factory or own_solve)
    return judged or job.settings.callback is not None
