"""Roughly all that a run will put on the wire, with a site for each node and a coordinator.

The round numbers are from `make bench ONLY=tables`, which prints this beside the count.
"""

import math

from netqdsg.methods.forecast import Forecast
from netqdsg.plan.job import Job
from netqdsg.protocol.packets import SEGMENT, tcp_header
from netqdsg.protocol.schedule import Schedule

_HEADER = tcp_header()
# A site's joining and questions, and the vectors of float64 in its statistics and last state.
_SITE_BYTES, _SITE_VECTORS = 3200, 8
_LINK_HANDSHAKE = 600
_BARRIER_PACKET, _REPORT_BYTES = _HEADER + 4, 50
# No more reports are counted one by one. By then they are evenly spaced.
_MOST_REPORTS = 512


def expected_wire(job: Job, forecast: Forecast, dimension: int) -> int:
    """Over TCP and IPv4, with no TLS, masks, faults or checkpoints before the last."""
    nodes, edges, rounds = job.topology.size, len(job.topology.edges), forecast.rounds
    # Where links take turns, about half of the ACKs find no frame to travel with.
    takes_turns = forecast.links < nodes
    packets = math.ceil(forecast.message / SEGMENT) + takes_turns / 2
    links = forecast.bytes + _HEADER * (rounds * forecast.links * packets + forecast.once / SEGMENT)
    gated = job.settings.barrier == "global"
    barrier = gated * rounds * min(forecast.links, nodes) * 2 * _BARRIER_PACKET
    # Workers that skip the barrier send their reports with their arrivals, and fewer timings.
    skips = gated and takes_turns
    report = _REPORT_BYTES + (not skips) * 2 * _BARRIER_PACKET
    reports = nodes * (_reports(rounds) * report + rounds * (1 if skips else 6))
    set_up = nodes * (_SITE_BYTES + _SITE_VECTORS * 8 * dimension) + edges * _LINK_HANDSHAKE
    return round(links + barrier + reports + set_up)


def _reports(rounds: int) -> float:
    schedule, count, done, step = Schedule(0, rounds), 0, 0, 1
    while done < rounds and count < _MOST_REPORTS:
        step = schedule.next_report(done) - done
        count, done = count + 1, done + step
    return count + (rounds - done) / step
