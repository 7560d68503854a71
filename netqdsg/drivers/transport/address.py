"""Addresses, to and from text."""

import ipaddress
import re

from netqdsg.errors import InputError

Address = tuple[str, int]
"""A host and a port."""


ALL_ADDRESSES = ("0.0.0.0", "::")


def parse_address(text: str, default_port: int) -> Address:
    """HOST, HOST:PORT, :PORT, or [IPV6]:PORT."""
    host, colon, port = text.strip().rpartition(":")
    if not colon or (":" in host and not host.endswith("]")) or port.endswith("]"):
        host, port = text.strip(), str(default_port)
    named = re.fullmatch(r"\[?([\w:%-]{1,63}(\.[\w%-]{1,63})*\.?)?\]?", host)
    if not (named and re.fullmatch("[0-9]{1,5}", port)) or int(port) > 65535:
        raise InputError(f"{text!r} is not an address: write it as host:7470 or [::1]:7470.")
    return host.strip("[]") or "127.0.0.1", int(port)


def format_address(address: Address) -> str:
    """The inverse of `parse_address`."""
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    """Whether it is spelled as an address that only its own machine can reach."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.lower().rstrip(".").rpartition(".")[2] == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
