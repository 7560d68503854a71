"""What quantization saved, from the bare payload out to the wire."""

from dataclasses import dataclass

import numpy as np

from netqdsg.emulation.settings import Link
from netqdsg.methods.link_method import LinkMethod
from netqdsg.protocol.acked_link import HEADER_SIZE
from netqdsg.protocol.framing import framed_size
from netqdsg.protocol.packets import tcp_header, udp_header
from netqdsg.results.report.links import EmulatedLinks
from netqdsg.results.report.traffic import has_no_barrier, messages_by_edge
from netqdsg.results.result import Result
from netqdsg.results.words import method_of

PACKET_HEADER, DATAGRAM_HEADER = tcp_header(), udp_header()


@dataclass(frozen=True)
class Saving:
    title: str
    basis: str
    """Whether `sent` was counted, predicted or estimated."""
    sent: float
    plain: float
    """For the same messages unquantized, which is always worked out and never counted."""
    explanation: str


def wire_bytes(result: Result) -> int | None:
    """What was counted on all of the run's sockets, with a header for each packet."""
    if result.bytes.wire:
        return result.bytes.wire
    # Earlier releases kept only the kernel's bytes and segments.
    total = None
    if result.tcp and result.bytes.kernel is not None:
        total = result.bytes.kernel + PACKET_HEADER * result.tcp.segments
    if result.runtime == "udp" and result.delivery:
        # The kernel's counts are then those of the control connections alone.
        datagrams = result.bytes.links + DATAGRAM_HEADER * result.delivery.sent
        return datagrams + (total or result.bytes.control)
    return total


def savings(result: Result, emulated: EmulatedLinks | None) -> list[Saving]:
    """Rounds that a fault threw away are left out, except from the sockets' counts."""
    # Under `tree` most links are idle, and a float64 run would have other messages altogether.
    if method_of(result).variable_width or result.message_vectors == 0:
        return []
    by_edge = messages_by_edge(result)
    if not (messages := float(by_edge.sum())):
        return []
    # With no barrier, messages are counted by link, and so must their bytes be.
    if has_no_barrier(result):
        payload, framed = result.bytes.payload, result.bytes.links
    else:
        rounds = result.records["rounds"]
        payload, framed = int(rounds["payload_bytes"].sum()), int(rounds["link_bytes"].sum())
    plain_payload, plain_frame = _plain_sizes(result)
    rows = [
        Saving("Payload", "counted", payload, messages * plain_payload, "The packed bits alone.")
    ]
    if result.runtime == "udp":
        rows += _over_udp(result, messages * plain_payload - payload)
    else:
        explanation = "With scales and framing."
        rows.append(Saving("Messages", "counted", framed, messages * plain_frame, explanation))
    links = result.records["links"]
    on_sockets = np.isin(links["channel"], ("socket", "trunk", "relay"))
    if (counted := wire_bytes(result)) and on_sockets.any():
        extra = (messages * plain_frame - framed) * float(on_sockets.mean())
        basis = "counted, with estimated headers"
        explanation = (
            "The kernel's bytes on all sockets, control included, and the IP and TCP headers of "
            "each segment. The unquantized run is given the same segments."
        )
        rows.append(Saving("On the wire", basis, counted, counted + extra, explanation))
    if emulated and emulated.header.any() and result.bytes.predicted_wire:
        plain = float(by_edge @ emulated.wire_bytes(plain_frame))
        explanation = "The link model's packets, with their headers and retransmissions."
        explanation += " It has no envelopes or acknowledgements." * (result.runtime == "udp")
        sent = result.bytes.predicted_wire
        rows.append(Saving("On the emulated wire", "predicted", sent, plain, explanation))
    if len(rows) == 2:
        sent_wire, plain_wire = (
            messages * (size + PACKET_HEADER * float(np.ceil(size / Link.mtu)))
            for size in (framed / messages, plain_frame)
        )
        explanation = (
            f"Had each message gone over TCP, with {PACKET_HEADER} header bytes for each "
            f"{Link.mtu:,.0f} bytes or fewer. Acknowledgements and control are left out."
        )
        rows.append(Saving("On the wire", "estimated", sent_wire, plain_wire, explanation))
    return rows


def _plain_sizes(result: Result) -> tuple[int, int]:
    """Of one unquantized message: its payload, and its whole frame."""
    method = method_of(result)
    vectors = result.message_vectors or method.message_vectors
    payload = vectors * result.z.itemsize * result.dimension
    # Where a link's message has several vectors, each has a byte in front.
    marks = vectors * (issubclass(method, LinkMethod) and vectors > 1)
    header = HEADER_SIZE if has_no_barrier(result) else marks
    return payload, framed_size(header + payload)


def _over_udp(result: Result, more_payload: float) -> list[Saving]:
    sent, wire = result.bytes.links, wire_bytes(result) or 0
    datagrams = (
        "With scales, envelopes, acknowledgements and repeats. The unquantized run is given the "
        "same of these."
    )
    headers = f"With {DATAGRAM_HEADER} more bytes for each datagram, and the control traffic."
    return [
        Saving("Datagrams", "counted", sent, sent + more_payload, datagrams),
        Saving(
            "On the wire", "counted, with estimated headers", wire, wire + more_payload, headers
        ),
    ]
