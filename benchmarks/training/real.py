"""One run on real processes, with the loopback device's count of its bytes."""

import json
import multiprocessing
import socket
import subprocess
from functools import partial
from typing import BinaryIO

import torch
from torch.nn.utils import parameters_to_vector
from torch.utils.data import TensorDataset

import netqdsg.torch
from benchmarks.training.gossip import options_of
from benchmarks.training.loop import collected_mean, packed, train
from benchmarks.training.models import Ordinary, cross_entropy
from benchmarks.training.setting import Setting
from benchmarks.training.tasks import TASKS


def on_real_processes(setting: Setting) -> dict[str, float]:
    """The `bytes` on the device, which nothing else may use, and netqdsg's scores.

    netqdsg trains in full, since its control traffic depends on time. A rival has none.
    """
    before = _device_bytes()
    if not setting.by_netqdsg:
        run_rival(setting, learn=False)
        return {"bytes": _device_bytes() - before}
    weights = run_netqdsg(setting)
    return {"bytes": _device_bytes() - before} | TASKS[setting.task].score(weights)


def run_netqdsg(setting: Setting, runtime: str = "tcp") -> torch.Tensor:
    task = TASKS[setting.task]
    problem = netqdsg.torch.problem(
        partial(Ordinary, task.model),
        [TensorDataset(*task.rows_of(node, setting.skewed)) for node in range(task.nodes)],
        cross_entropy,
        partial(task.make_optimizer, rate=setting.rate),
        task.batch_size,
    )
    result = netqdsg.solve(
        problem,
        runtime=runtime,
        rounds=setting.rounds,
        local_steps=task.steps // setting.rounds,
        seed=setting.seed,
        collect_bits=setting.collect_bits,
        barrier="local",
        **options_of(setting, task.nodes),
        **({"workers": task.nodes} if runtime == "tcp" else {}),
    )
    return parameters_to_vector(
        netqdsg.torch.module(result, Ordinary(task.model)).parameters()
    ).data


def run_rival(setting: Setting, learn: bool = True) -> torch.Tensor:
    """On bare sockets, with no framing or control. This process only collects the weights."""
    nodes, fork = TASKS[setting.task].nodes, multiprocessing.get_context("fork")
    TASKS[setting.task].data()
    with (
        socket.create_server(("127.0.0.1", 0)) as hub,
        socket.create_server(("127.0.0.1", 0)) as collector,
    ):
        processes = [
            fork.Process(
                target=_rival_node, args=(setting, node, hub, collector, learn), daemon=True
            )
            for node in range(nodes)
        ]
        for process in processes:
            process.start()
        rows = [_stream(collector.accept()[0]).read() for _ in processes]
    for process in processes:
        process.join()
    return collected_mean(rows, setting)


def _rival_node(
    setting: Setting, node: int, hub: socket.socket, collector: socket.socket, learn: bool
) -> None:
    """Node 0 averages. That takes 2(n - 1) vectors, like a ring's all-reduce, in fewer packets."""
    if node == 0:
        links = [_stream(hub.accept()[0]) for _ in range(TASKS[setting.task].nodes - 1)]
    else:
        links = [_stream(socket.create_connection(hub.getsockname()))]

    def mean(rows: torch.Tensor) -> torch.Tensor:
        own = rows[0].half()
        if node == 0:
            heard = [_tensor(link.read(own.nbytes), own.dtype) for link in links]
            own = torch.stack([own, *heard]).float().mean(0).half()
        for link in links:
            link.write(own.numpy().tobytes())
            link.flush()
        return (_tensor(links[0].read(own.nbytes), own.dtype) if node else own).float()[None]

    with socket.create_connection(collector.getsockname()) as last:
        last.sendall(packed(train(setting, [node], mean, learn), setting))


def _stream(connection: socket.socket) -> BinaryIO:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with connection:  # It stays open for as long as the stream does.
        return connection.makefile("rwb")


def _tensor(data: bytes, dtype: torch.dtype) -> torch.Tensor:
    return torch.frombuffer(bytearray(data), dtype=dtype)


def _device_bytes() -> int:
    shown = subprocess.check_output(["ip", "-s", "-j", "link", "show", "lo"])
    return json.loads(shown)[0]["stats64"]["tx"]["bytes"]
