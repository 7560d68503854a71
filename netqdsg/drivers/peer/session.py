"""A peer's part in one fit, which lasts as long as its view of the graph stays the same.

An ordinary worker runs the node. Its connection to the coordinator leads to a `Relay`, and its
links to those that the peer has already.
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from netqdsg.drivers.peer.egress import PeerEgress
from netqdsg.drivers.peer.link import UNTIL_THE_NEXT, USUAL_LIMIT, Link
from netqdsg.drivers.peer.traffic import COLUMNS, Traffic
from netqdsg.drivers.transport.connection import Connection, memory_pair
from netqdsg.drivers.transport.relayed import RelayedConnection
from netqdsg.drivers.worker.config import WorkerConfig
from netqdsg.drivers.worker.worker import Worker
from netqdsg.engine.peers.merging import Answer
from netqdsg.engine.peers.relay import Relay
from netqdsg.engine.peers.root_reports import AtTheRoot, BelowTheRoot
from netqdsg.protocol import messages as m
from netqdsg.protocol.framing import ProtocolError, body_of, frame
from netqdsg.protocol.peers.directory import View
from netqdsg.protocol.peers.messages import Begin, Bundle, Mark, Part, Round

# The leader knows what a `Join` would say, and only a model of the links needs the frames' sizes.
_NOT_PASSED_ON = (m.Join, m.FrameSizes)
# A run's last answer is one of these.
_WITH_COUNTS = (m.Evaluated, m.MaskedSum, m.Saved)
_MOST_OPEN_QUESTIONS = 4


class Session:
    """It tells the node's children to begin too.

    Args:
        view: The peer's, which `begin` names.
        begin: The leader's word.
        node: The peer's number in the view.
        links: By the neighbour's number.
        config: For the worker.
        egress: The site's.
        traffic: The peer's.
    """

    def __init__(
        self,
        view: View,
        begin: Begin,
        node: int,
        links: Mapping[int, Link],
        config: WorkerConfig,
        egress: PeerEgress,
        traffic: Traffic,
    ) -> None:
        assert config.site
        self.view, self._node, self._links, self._site = view, node, links, config.site
        self._numbers = {link: number for number, link in links.items()}
        self._relay = Relay(node, view.parents, begin.totals_only)
        self.parent = links.get(view.parents[node])
        self.children = [links[each] for each in self._relay.subtrees if each != node]
        self.at_the_root: Callable[[list[list[Answer]]], None] = lambda groups: None
        """The leader sets it."""
        self._totals_only, self._traffic = begin.totals_only, traffic
        self._sent_below: dict[int, list[int]] = {}
        self._mark, self._limit = Mark(view.id, 0), USUAL_LIMIT
        self._rounds: dict[int, Connection] = {}
        self._extensions = config.extensions
        self._root_reports: AtTheRoot | BelowTheRoot | None = None
        self._early: dict[int, bytes] = {}
        """Under `tree`, a child's first frame can overtake the `Start`."""
        self._open_questions = 0
        self.delivered = False
        """Whether the site has this fit's model."""
        for child in self.children:
            child.send(begin, UNTIL_THE_NEXT)
        egress.run = begin.run
        config = replace(
            config, credentials=replace(config.credentials, run=begin.run), links=self._round_link
        )
        self._to_worker, workers_end = memory_pair()
        self._to_worker.attach(self._from_worker, self._worker_closed, m.FRAME_LIMIT)
        self.worker = Worker(config, workers_end, egress)
        self._working = asyncio.ensure_future(self.worker.run(listening=False))

    def close(self) -> None:
        self._to_worker.close()
        for connection in self._rounds.values():
            connection.close()

    def _worker_closed(self, reason: str) -> None:
        """A neighbour's faulty message may show only once our own node has its turn."""
        own, workers = self._to_worker, self.worker.connection
        if own.broke_protocol and self.children:
            for link in self.children:
                link.cut_off(reason)
        elif (own.broke_protocol or workers.broke_protocol) and self.parent:
            self.parent.cut_off(workers.lost or reason)

    def receive(self, link: Link, message: Bundle | Round) -> None:
        """What belongs to another view, or to another epoch, is dropped."""
        neighbour = self._numbers.get(link)
        if neighbour is None or link.mark.view != self.view.id:
            return
        if isinstance(message, Round):
            if link.mark == self._mark and neighbour in self._rounds:
                self._rounds[neighbour].data_received(message.frame)
            elif link.mark.epoch >= self._mark.epoch:
                self._early[neighbour] = message.frame
        elif link is self.parent and message.parts:
            self.down(message.parts)
        elif link in self.children and len(message.sent) in (0, len(COLUMNS)):
            self._sent_below[neighbour] = message.sent or self._sent_below.get(neighbour, [])
            self._up(neighbour, message.parts)
        else:
            raise ProtocolError("it sent control outside the tree")

    def down(self, parts: Sequence[Part]) -> None:
        kind, at_the_root = m.kind_of(parts[0].body), isinstance(self._root_reports, AtTheRoot)
        shares = self._relay.down(parts)
        own = shares.pop(self._node, [])
        # The `Ending` follows the model at once, and `Allow` the `Start` unless all must answer.
        follows = kind is m.Deliver or (kind is m.Start and self._totals_only and not self.parent)
        for child, share in () if at_the_root and kind is m.Halt else shares.items():
            bundle = Bundle(share, [])
            self._links[child].send_marked(self._mark, bundle, UNTIL_THE_NEXT * follows)
        for part in own:
            self._to_own_node(frame(part.body))
        if kind is m.Start and not self._root_reports:
            for link in self.children:
                link.connection.flush()

    def _to_own_node(self, whole: bytes) -> None:
        kind = m.kind_of(body_of(whole))
        if kind is m.Deliver:
            self._site.answer(m.decode(whole))
            self.delivered = True
            return
        if kind is m.Start:
            self._begin_epoch(m.decode(whole))
        elif kind is m.Save and self._root_reports:
            whole = m.encode(self._root_reports.order(m.decode(whole)))
        elif kind in (m.Restage, m.Relink):
            self._relay.at_once.add(m.Arrived)
        self._open_questions += kind in m.SITE_QUESTIONS
        if self._open_questions > _MOST_OPEN_QUESTIONS:
            raise ProtocolError("it asked faster than the site can answer")
        self._to_worker.write(whole)

    def _begin_epoch(self, start: m.Start) -> None:
        self._mark, self._rounds, setup = Mark(self.view.id, start.epoch), {}, start.setup
        self._root_reports = None
        if self._totals_only and setup and self._extensions.method_class(setup.spec).reports_error:
            nodes = len(self.view.members)
            self._root_reports = (
                BelowTheRoot() if self.parent else AtTheRoot(self._node, nodes, start.round)
            )
        if start.no_barrier:
            self._relay.at_once.add(m.Reached)
        if not setup or setup.timetables:
            self._relay.at_once.add(m.Arrived)
        if setup:
            # Room for a Hessian in float64, and for some vectors of every node.
            size = setup.spec.formulation.dimension
            self._limit = USUAL_LIMIT + 16 * size * (size + 8 * len(self.view.members))
            for link in self._links.values():
                link.connection.decoder.limit = self._limit

    def _round_link(self, neighbour: int) -> Connection:
        link, mark = self._links[neighbour], self._mark
        connection = RelayedConnection(lambda data: link.send_marked(mark, Round(data)))
        self._rounds[neighbour] = connection
        if early := self._early.pop(neighbour, None):
            connection.decoder.limit = self._limit
            connection.data_received(early)
        return connection

    def _from_worker(self, whole: bytes) -> None:
        if m.kind_of(body := body_of(whole)) in _NOT_PASSED_ON:
            return
        self._open_questions = 0
        if isinstance(root := self._root_reports, BelowTheRoot):
            if again := root.next_order(message := m.decode(whole)):
                self._to_worker.write(m.encode(again))
            if again or (message := root.answer(message)) is None:
                return
            body = body_of(m.encode(message))
        elif root and (groups := root.own(m.decode(whole))) is not None:
            self.at_the_root(groups)
            return
        self._up(self._node, [Part([], body)])

    def _up(self, child: int, parts: Sequence[Part]) -> None:
        root = self._root_reports
        for group in self._relay.up(child, parts, self._limit):
            if not self.parent:
                self.at_the_root(root.completed(group) if isinstance(root, AtTheRoot) else [group])
                continue
            counts = list(self.sent().values()) if isinstance(group[0][1], _WITH_COUNTS) else []
            self.parent.send_marked(self._mark, Bundle(self._relay.packed(group), counts))

    def sent(self) -> dict[str, int]:
        """By this peer so far, and by those below it when they last said."""
        rows = [list(self._traffic.totals().values()), *filter(None, self._sent_below.values())]
        return dict(zip(COLUMNS, np.sum(rows, axis=0).tolist(), strict=True))
