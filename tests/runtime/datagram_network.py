"""Two ends of a link on a seeded, simulated network."""

import heapq
import random
from itertools import count
from math import inf

from netqdsg.protocol.datagram import open_datagram
from netqdsg.protocol.datagram_link import DatagramLink, Path


class Network:
    """`rate` is a bottleneck's bytes a second, and `queue` the seconds that it holds."""

    def __init__(
        self, reliable, seed=0, delay=0.01, jitter=0.0, rate=inf, queue=inf, limit=2**32 - 1
    ):
        self.random, self.now = random.Random(seed), 0.0
        self.delay, self.jitter, self.rate, self.queue = delay, jitter, rate, queue
        self.loss = self.duplicates = 0.0
        self.sent, self.heard = ([], []), ([], [])
        self.rejected = self.overflowed = 0
        self._flying, self._order, self._free = [], count(), [0.0, 0.0]
        self.ends = [
            DatagramLink(b"key", (end, 1 - end), 0, reliable, limit, Path(), self._wire(end))
            for end in (0, 1)
        ]
        for end in self.ends:
            end.connect(0.0)
        self.run(until=lambda: all(end.answered for end in self.ends))
        self.run(2 * (delay + jitter))
        for sent in self.sent:
            sent.clear()

    def _wire(self, end):
        def transmit(datagram):
            self.sent[end].append((self.now, datagram))
            if self._free[end] - self.now > self.queue:
                self.overflowed += 1
                return
            self._free[end] = max(self._free[end], self.now) + len(datagram) / self.rate
            for _ in range(1 + (self.random.random() < self.duplicates)):
                if self.random.random() >= self.loss:
                    moment = self._free[end] + self.delay + self.jitter * self.random.random()
                    heapq.heappush(self._flying, (moment, next(self._order), 1 - end, datagram))

        return transmit

    def send(self, end, body):
        self.ends[end].send(body, self.now)

    def run(self, seconds=3600.0, until=None):
        stop = self.now + seconds
        while not (until and until()):
            arrival = self._flying[0][0] if self._flying else inf
            moment = min(arrival, *(end.deadline for end in self.ends))
            if moment > stop:
                assert until is None, "it never happened"
                self.now = stop
                return
            self.now = max(self.now, moment)
            if moment == arrival:
                self._deliver(*heapq.heappop(self._flying)[2:])
            else:
                for end in self.ends:
                    end.poll(self.now, self.now)

    def _deliver(self, end, datagram):
        opened = open_datagram(datagram, [self.ends[end].opener])
        if opened:
            self.heard[end].extend(self.ends[end].take(opened, self.now))
        else:
            self.rejected += 1

    def exchange(self, rounds, body=b"0123456789", pause=0.0):
        """Rounds under a barrier, with a frame each way."""
        for _ in range(rounds):
            goal = [len(heard) + 1 for heard in self.heard]
            self.send(0, body)
            self.send(1, body)
            self.run(until=lambda goal=goal: list(map(len, self.heard)) == goal)
            self.run(pause)

    def transfer(self, size):
        """The seconds that one frame takes."""
        began, body, before = self.now, self.random.randbytes(size), len(self.heard[1])
        self.send(0, body)
        self.run(until=lambda: len(self.heard[1]) > before)
        assert self.heard[1][before:] == [body]
        return self.now - began
