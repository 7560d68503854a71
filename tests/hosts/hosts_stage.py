"""Real netqdsg processes in a folder of their own, and ways to watch them."""

import contextlib
import json
import multiprocessing
import os
import signal
import socket
import sys
import time
from unittest import mock

import numpy as np
import psutil

import netqdsg
from netqdsg.api.options import split_options
from netqdsg.results.saved import RunFolder

SECRET = "a secret for these tests alone"
ENDLESS = "--rounds 1000000000 --tol 0 --checkpoint-seconds 0.1 --slow 0=4ms"
"""A fault cannot come too late for a run that never ends by itself."""
# Only a hang takes this long.
PATIENCE = 120

# Forked from a server that has done the imports, which would otherwise be most of the tests' time.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        *("psutil", "pytest", "unittest.mock", "uvloop", "networkx", "scipy.optimize"),
        *("netqdsg.cli.driver", "netqdsg.drivers.worker.joining", "netqdsg.inputs.tables"),
        *("netqdsg.drivers.coordinator.serve", "netqdsg.store.checkpoint_file"),
        *("netqdsg.results.convergence", "netqdsg.results.report.run_page"),
        *("netqdsg.api.peer", "netqdsg.drivers.peer.peer"),
    ]
)


def wait_for(condition, what):
    give_up = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < give_up, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


def later_checkpoint(out, recoveries=0):
    """Waits for one that is later than the present one."""
    before = RunFolder(out).checkpoint()

    def later():
        now = RunFolder(out).checkpoint()
        moved = now and now.round > (before.round if before else 0)
        return moved and now.totals.recoveries >= recoveries and now

    return wait_for(later, "a later checkpoint")


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_same_bits_as_sim(result, **options):
    # `auto` goes by the round limit too, so it might choose otherwise here.
    as_run = {"tol": 0, "rounds": result.rounds, "method": result.method}
    problem, topology, rest = split_options(as_run | options)
    undisturbed = netqdsg.solve(problem, topology, runtime="sim", **rest)
    assert result.rounds == undisturbed.rounds
    assert np.isfinite(result.z).all()
    assert result.x.tobytes() == undisturbed.x.tobytes()
    assert result.z.tobytes() == undisturbed.z.tobytes()
    assert result.bytes.links - result.bytes.repeated == undisturbed.bytes.links


def certificates(folder, name):
    """Writes them, with an authority of their own, and returns the options."""
    import trustme  # The stage's processes do not need it.

    authority = trustme.CA()
    issued = authority.issue_cert("netqdsg.example")
    for suffix, pem in {
        "cert": issued.cert_chain_pems[0],
        "key": issued.private_key_pem,
        "ca": authority.cert_pem,
    }.items():
        pem.write_to_path(folder / f"{name}.{suffix}")
    return f"--tls-cert {name}.cert --tls-key {name}.key --tls-ca {name}.ca"


def _main(arguments, folder, stem, secret):
    from netqdsg.cli.main import main

    os.chdir(folder)
    for number, suffix in ((1, ".out"), (2, ".log")):
        os.dup2(os.open(stem + suffix, os.O_WRONLY | os.O_APPEND), number)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ.pop("NETQDSG_SECRET", None)
    if secret:
        os.environ["NETQDSG_SECRET"] = secret
    sys.argv = ["netqdsg", *arguments]
    # Drawing would take longer than the run. The cluster tests leave it in.
    with (
        mock.patch("netqdsg.results.convergence.save_convergence"),
        mock.patch("netqdsg.results.report.run_page.write_run_report"),
    ):
        main()


class Command:
    def __init__(self, line, folder, name, secret):
        self._log, self._out = folder / f"{name}.log", folder / f"{name}.out"
        self._log.touch()
        self._out.touch()
        self.fork = _FORKS.Process(target=_main, args=(line.split(), folder, name, secret))
        self.fork.start()
        self.process = psutil.Process(self.fork.pid)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def json(self):
        return json.loads(self._out.read_text())

    def says(self, text, times=1):
        def said():
            alive = self.fork.is_alive()
            found = self.log.count(text) >= times
            assert found or alive, f"it ended without saying {text!r}:\n{self.log}"
            return found

        wait_for(said, repr(text))

    def ends(self, status, saying=""):
        self.fork.join(PATIENCE)
        assert self.fork.exitcode == status, self.log
        assert saying in self.log
        assert "Traceback" not in self.log

    def kill(self):
        self.process.kill()
        self.ends(-signal.SIGKILL)

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)


class Stage:
    """The run is saved in `out`."""

    def __init__(self, folder):
        self.folder, self.out = folder, folder / "out"
        self.commands = []
        self.closing = contextlib.ExitStack()
        self.port = self.reserve_port()

    def reserve_port(self):
        """Bound but not listening: a server may share it, and the system gives it to no other."""
        holder = self.closing.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def start(self, line, secret=SECRET):
        name = f"{len(self.commands)}-{line.split()[0]}"
        self.commands.append(Command(line, self.folder, name, secret))
        return self.commands[-1]

    def coordinator(self, line, **more):
        return self.start(f"coordinator --listen 127.0.0.1:{self.port} --out out {line}", **more)

    def worker(self, line="", port=None, **more):
        return self.start(f"worker --coordinator 127.0.0.1:{port or self.port} {line}", **more)

    def checkpoint(self):
        return RunFolder(self.out).checkpoint()

    def result(self):
        return netqdsg.load(self.out)

    def advances(self, recoveries=0):
        return later_checkpoint(self.out, recoveries)

    def finish(self, line=""):
        """Resumes a stopped run for a few rounds more."""
        return self.start(f"resume out --rounds {self.checkpoint().round + 10} {line}")

    def processes(self):
        """Those that we started, and their children, even if orphaned."""
        return [
            process
            for process in psutil.process_iter(["cwd"])
            if process.info["cwd"] == str(self.folder) and process.pid != os.getpid()
        ]

    def close(self):
        for process in self.processes():
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        for command in self.commands:
            command.fork.kill()
            command.fork.join()
            print(f"--- process {command.process.pid}\n{command.log[-3000:]}")
        self.closing.close()
