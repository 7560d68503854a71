"""What the operating system knows and allows: TCP's own counts, cores, open files and disks."""

import contextlib
import ctypes
import math
import os
import socket
import struct
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from netqdsg.errors import InputError

# The fields of Linux's struct tcp_info that we use, which it has had since 4.19.
_TCP_INFO = struct.Struct("=5xB94xI24xQII4xI48xQ")
_TIMESTAMPS_OPTION = 1
# For the interpreter, the event loop, the checkpoint and the user's own files.
_SPARE_FILES = 64


class TcpInfo(NamedTuple):
    options: int
    retransmissions: int
    bytes_received: int
    segments_sent: int
    segments_received: int
    rtt_microseconds: int
    """The least of late, since the mean includes the wait of every delayed ACK."""
    bytes_sent: int

    @property
    def timestamps(self) -> bool:
        return bool(self.options & _TIMESTAMPS_OPTION)


def tcp_info(connection: Any) -> TcpInfo | None:
    if sys.platform != "linux" or connection is None:
        return None
    try:
        raw = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        return TcpInfo(*_TCP_INFO.unpack(raw))
    except (OSError, ValueError, struct.error):
        return None


def expect_acknowledgements(connection: Any, seconds: float) -> None:
    """Has the kernel break a link that drops every packet for this long. A slow one stays up."""
    if sys.platform == "linux" and connection is not None:
        probe = int(min(max(seconds / 4, 1), 60))
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in (
            (socket.TCP_KEEPIDLE, probe),
            (socket.TCP_KEEPINTVL, probe),
            (socket.TCP_USER_TIMEOUT, int(1000 * min(seconds, 86400))),
        ):
            connection.setsockopt(socket.IPPROTO_TCP, option, value)


def delay_acknowledgements(connection: Any) -> None:
    """Has the kernel wait some 40 ms for a reply to carry each ACK, until one such wait fails."""
    if sys.platform == "linux" and connection is not None:
        with contextlib.suppress(OSError, ValueError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 0)


def send_with_close(connection: Any) -> None:
    """Has the kernel keep what is written from now on for the packet that closes the connection."""
    if sys.platform == "linux" and connection is not None:
        with contextlib.suppress(OSError, ValueError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)


def give_own_cores(process: int, worker: int, workers: int) -> None:
    """Linux tends to wake a process on its waker's core, where the two then take turns."""
    if sys.platform == "linux":
        cores = sorted(os.sched_getaffinity(0))
        if workers <= len(cores):
            with contextlib.suppress(OSError):
                os.sched_setaffinity(process, cores[worker::workers])


def usable_cores() -> int:
    if sys.platform == "linux":
        return math.ceil(min(len(os.sched_getaffinity(0)), cpu_quota()))
    return os.cpu_count() or 1


def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that this process's control groups allow, as in a container."""
    quota, mount = math.inf, root / "sys/fs/cgroup"
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            # A container may see its own group at the top, and any group above it may set a limit.
            for group in (own := Path(name.lstrip("/")), *own.parents):
                with contextlib.suppress(OSError, ValueError):
                    texts = [
                        (mount / controllers / group / each).read_text("utf-8") for each in files
                    ]
                    allowed, period = map(int, " ".join(texts).split())
                    quota = min(quota, allowed / period if allowed > 0 else math.inf)
    return quota


def own_process_group() -> dict[str, Any]:
    """What `subprocess.Popen` needs to keep the terminal's Ctrl-C from the child."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def return_free_memory() -> None:
    """glibc keeps what large temporaries took, as in setting up, unless it is asked."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def make_private_folder(folder: Path) -> None:
    """Makes it and any missing parents for their owner alone. One that exists stays as it is."""
    for each in (*reversed(folder.parents), folder):
        if not each.is_dir():
            each.mkdir(0o700, exist_ok=True)
            _undo_umask(each, 0o700)


def create_private(path: Path) -> BinaryIO:
    """A new file for its owner alone. An older one is removed, since another may have it open."""
    path.unlink(missing_ok=True)
    file = open(path, "xb", opener=partial(os.open, mode=0o600))  # noqa: SIM115
    _undo_umask(path, 0o600)
    return file


def _undo_umask(path: Path, mode: int) -> None:
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        path.chmod(mode)


def sync_folder(folder: Path) -> None:
    """Makes a rename in it survive a power cut. Windows and some file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def raise_open_files(wanted: int) -> int:
    """Raises this process's limit as far towards `wanted` as is allowed, and returns it."""
    if sys.platform == "win32":
        return wanted
    import resource

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    soft, hard = (wanted if each == resource.RLIM_INFINITY else each for each in limits)
    if soft < wanted:
        soft = min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, limits[1]))
    return soft


def allow_open_files(sockets: int) -> None:
    """Raises this process's limit, which its children inherit, or says how to."""
    if sys.platform == "win32":
        return
    import resource

    needed = sockets + _SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (ValueError, OSError):
        raise InputError(
            f"A process of this run needs {needed} open files, and the limit is {hard}: raise it "
            f"with `ulimit -n {needed}`, or use --multiplex or more --workers."
        ) from None
