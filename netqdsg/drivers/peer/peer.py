"""Follows the graph as it changes, and begins a fit whenever the peers agree on a new view."""

import asyncio
import contextlib
import logging
import time
from dataclasses import replace
from typing import Any

from netqdsg.arrays import Floats
from netqdsg.drivers.clock import AwakeTimer
from netqdsg.drivers.hooks import Hooks
from netqdsg.drivers.peer.config import Caller, PeerConfig
from netqdsg.drivers.peer.egress import PeerEgress
from netqdsg.drivers.peer.farewell import Farewell
from netqdsg.drivers.peer.leading import Leader
from netqdsg.drivers.peer.link import Link
from netqdsg.drivers.peer.neighbours import Neighbours
from netqdsg.drivers.peer.session import Session
from netqdsg.drivers.peer.waiting import LINK_SECONDS, Waiting
from netqdsg.drivers.transport.address import format_address
from netqdsg.drivers.worker.busy import BusyHeartbeat, look_interval
from netqdsg.errors import InputError, RunError
from netqdsg.inputs.wording import counted
from netqdsg.plan.choice import needs_totals_only
from netqdsg.plan.job import Job
from netqdsg.plan.start_point import StartPoint
from netqdsg.protocol.framing import ProtocolError
from netqdsg.protocol.peers.directory import Directory, View
from netqdsg.protocol.peers.messages import Announcements, Begin, Bundle, Done, Ending, Round

log = logging.getLogger("netqdsg")

# Announcements that come within this many seconds are passed on together.
_GOSSIP_SECONDS = 0.05
_LONGEST_FAREWELL_SECONDS = 60.0


class Peer:
    def __init__(self, config: PeerConfig, caller: Caller) -> None:
        self._config, self._caller, self._now = config, caller, AwakeTimer().elapsed
        started = time.time_ns() // 1000
        self._egress = PeerEgress(config.worker)
        self._directory = Directory(config.name, started, config.expected)
        self._neighbours = Neighbours(
            config, started, self._now, self._egress, self._link_changed, self._receive
        )
        self._waiting = Waiting(config, self._directory, self._neighbours)
        self._session: Session | None = None
        self._leading: tuple[Leader, asyncio.Task[None]] | None = None
        self._fits = 0
        self._reached: tuple[View, Floats] | None = None
        """This node's estimate when the last fit that had one was cut short."""
        self._gossip: asyncio.TimerHandle | None = None
        self._done: set[Link] = set()
        self._former_neighbours: set[str] = set()
        self._farewell: Farewell | None = None
        self._finished_at = 0.0
        self._failure: BaseException | None = None
        self._changed = asyncio.Event()

    async def run(self) -> Ending:
        config, neighbours = self._config, self._neighbours
        timeout = config.settings.heartbeat_timeout
        started = self._directory.own.started
        busy = BusyHeartbeat(
            neighbours.listening_addresses, config.worker.credentials, timeout, started
        )
        try:
            address = format_address(await neighbours.open())
            log.info("Peer %r listens on %s.", config.name, address)
            busy.start()
            while not (ending := self._look()):
                busy.tick(timeout)
                self._changed.clear()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(look_interval(timeout)):
                        await self._changed.wait()
            return ending
        finally:
            busy.stop()
            neighbours.close()
            self._end_session()
            if self._gossip:
                self._gossip.cancel()
            self._egress.close()
            await asyncio.sleep(0)  # So that the sockets close.

    def _look(self) -> Ending | None:
        """At the time, and at what has gone wrong. Returns the ending once the peer may exit."""
        self._egress.raise_failure()
        if failure := self._failure or self._neighbours.fatal:
            raise failure
        self._neighbours.check()
        if farewell := self._farewell:
            over = farewell.is_over(self._now() - self._finished_at)
            return farewell.ending if over else None
        self._refresh()
        if not (self._session or self._farewell):
            self._waiting.check(self._now())
        return None

    def _link_changed(self, link: Link) -> None:
        self._changed.set()
        if self._farewell:
            if not link.connection.lost:
                # So that it learns which neighbours to pass the ending on to.
                self._send_news_on(link)
                self._farewell.tell(link)
            return
        if link.connection.lost and self._session:
            log.warning("Lost the link to %r: %s.", link.name, link.connection.lost)
        self._former_neighbours.add(link.name)
        self._waiting.link_changed(link, self._now())
        self._refresh()

    def _receive(self, link: Link, message: Any) -> None:
        session = self._session
        if self._farewell:
            self._farewell.receive(link, message)
            self._changed.set()
            return
        match message:
            case Round() | Bundle():
                if session:
                    session.receive(link, message)
            case Announcements(news):
                for each in news:
                    self._directory.hear(each)
                    link.known[each.name] = max(each.version, link.known.get(each.name, (0, 0)))
                self._refresh()
            case Begin():
                view = self._view()
                if view and view.id == message.view and not session:
                    self._begin(view, message)
            case Ending() if message.model or not message.result:
                self._finish(message, None, link)
            case Ending() if session and session.delivered:
                self._finish(message, session, link)
            case Ending() | Done():
                self._done.add(link)
            case _:
                raise ProtocolError("it greeted twice")

    def _refresh(self) -> None:
        """Brings all that depends on the announcements up to date."""
        directory, now = self._directory, self._now()
        self._waiting.announce(now, self._session is not None)
        if namesake := directory.living_namesake:
            directory.living_namesake = 0
            self._neighbours.meet_namesake(namesake)
            self._send_news()
        view = self._view()
        if self._session and not (view and view.id == self._session.view.id):
            log.info("The network has changed, so the fit stops until the peers agree on it.")
            self._end_session()
            self._waiting.fit_ended(now)
        if not self._gossip and any(directory.news_for(x.known) for x in self._neighbours.links):
            self._gossip = asyncio.get_running_loop().call_later(_GOSSIP_SECONDS, self._send_news)
        may_begin = view and not self._session and self._waiting.allows(view, now)
        if view and may_begin and view.leader == self._config.name:
            self._lead(view)

    def _view(self) -> View | None:
        """None too while a neighbour that has started again is known only by its earlier word."""
        directory = self._directory
        if not (directory.own.serial and (view := directory.view())):
            return None
        linked = {(link.name, link.greeting.started) for link in self._neighbours.links}
        named = {(name, directory.announcements[name].started) for name in directory.own.neighbours}
        return view if named <= linked else None

    def _send_news(self) -> None:
        self._gossip = None
        for link in list(self._neighbours.links) if self._directory.own.serial else ():
            self._send_news_on(link)

    def _send_news_on(self, link: Link) -> None:
        if news := self._directory.news_for(link.known):
            link.known |= {each.name: each.version for each in news}
            link.send(Announcements(news))

    def _begin(self, view: View, begin: Begin) -> Session:
        # Each neighbour must have the view before it hears of the fit.
        self._send_news()
        numbers = {(each.name, each.started): number for number, each in enumerate(view.members)}
        by_process = {(x.name, x.greeting.started): x for x in self._neighbours.links}
        links = {numbers[each]: link for each, link in by_process.items() if each in numbers}
        node, self._fits = view.names.index(self._config.name), self._fits + 1
        traffic = self._neighbours.traffic
        self._session = Session(
            view, begin, node, links, self._config.worker, self._egress, traffic
        )
        log.info(
            "Fitting with %s on %s. The leader is %r.",
            counted(len(view.members), "peer"),
            counted(len(view.topology.edges), "link"),
            view.leader,
        )
        if not view.absent:
            for address in self._neighbours.unanswered():
                log.warning("There is no link to %s.", self._neighbours.describe(address))
        return self._session

    def _lead(self, view: View) -> None:
        # On the same graph, a fit that starts again must give the same bits.
        earlier, reached = self._reached or (view, None)
        try:
            job, start_point, hooks = self._caller.prepare(
                view, None if earlier.links == view.links else reached
            )
        except InputError as error:
            self._finish(Ending(2, str(error)), None)
            return
        session = self._begin(view, Begin(view.id, start_point.run, needs_totals_only(job)))
        leader = Leader(session)
        task = asyncio.ensure_future(self._coordinate(session, leader, job, start_point, hooks))
        task.add_done_callback(self._note_crash)
        self._leading = leader, task

    async def _coordinate(
        self, session: Session, leader: Leader, job: Job, start_point: StartPoint, hooks: Hooks
    ) -> None:
        try:
            outcome = await leader.run(job, start_point, hooks)
            ending = self._caller.conclude(outcome, session.view, session.sent(), self._fits)
        except (InputError, RunError) as error:
            ending = Ending(2 if isinstance(error, InputError) else 1, str(error))
        if session is not self._session:
            return
        if start_point.saved and not ending.result:
            log.warning(
                "The checkpoint does not fit the peers as they are, so the fit starts again."
            )
            self._caller.drop_checkpoint()
            self._directory.announce()
            self._refresh()
        else:
            self._finish(ending, session if ending.result else None)

    def _note_crash(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled():
            self._failure = self._failure or task.exception()
        self._changed.set()

    def _end_session(self) -> None:
        if session := self._session:
            if (estimate := session.worker.estimate()) is not None:
                self._reached = session.view, estimate
            session.close()
        if self._leading:
            self._leading[0].close()
            self._leading[1].cancel()
        self._session = self._leading = None

    def _finish(self, ending: Ending, session: Session | None, source: Link | None = None) -> None:
        """`session` is given if the ending came down its tree, and `source` is its link."""
        settings = self._config.settings
        try:
            self._caller.finish(ending, session.view if session else None, self._neighbours.traffic)
        except (InputError, RunError) as error:
            self._failure = error
        patience = _LONGEST_FAREWELL_SECONDS if settings.on_loss == "wait" else LINK_SECONDS
        awaited = dict.fromkeys(self._former_neighbours if ending.result else (), patience)
        if ending.result and not ending.status:
            # Their rows are most likely in the answer, so they are waited for in any case. If this
            # peer has started again, its earlier neighbours may have missed the ending with it.
            needed = {link.name for link in self._neighbours.links}
            needed |= set() if session else self._directory.listing(self._config.name)
            awaited |= dict.fromkeys(needed, _LONGEST_FAREWELL_SECONDS)
        self._finished_at = self._now()
        self._farewell = Farewell(
            replace(ending, model=ending.model or self._caller.model())
            if ending.result
            else ending,
            self._neighbours,
            source,
            {name: min(settings.join_timeout, seconds) for name, seconds in awaited.items()},
            min(settings.join_timeout / 4, LINK_SECONDS) * bool(ending.result and not session),
        )
        self._end_session()
        self._farewell.start(self._done, session.children if session else None)
        self._changed.set()
