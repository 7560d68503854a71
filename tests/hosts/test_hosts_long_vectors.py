"""Long vectors: their state stays on the workers' disks, and they are quantized in pieces."""

import shutil

import numpy as np
import pytest
from hosts_stage import ENDLESS, assert_same_bits_as_sim

from netqdsg.quantize.adaptive import BLOCK, PIECE, Adaptive, Damped

OPTIONS = {"topology": "ring:4", "dimension": 10_000, "method": "qdsg", "bits": 1}
LINE = f"--topology ring:4 --dimension 10000 --method qdsg --bits 1 {ENDLESS}"
VECTOR = 8 * 10_000


@pytest.mark.slow
def test_only_the_final_estimates_cross_and_any_runtime_goes_on_from_the_files(stage):
    run = stage.start(f"run {LINE} --workers 2 --out out")
    stage.advances()
    run.process.children()[0].kill()
    stage.advances(recoveries=1)
    stage.advances()
    run.interrupt()
    run.ends(130)
    parts = stage.result().bytes.control_parts
    # Two vectors for each node, less what compression saves.
    assert 1.5 * VECTOR < (parts["checkpoints"] + parts["monitoring"]) / 4 < 2.2 * VECTOR
    # Its one vector is the size of each variable, which the stopping rule needs.
    assert (stage.out / "checkpoint.msgpack").stat().st_size < 1.2 * VECTOR
    assert len(list((stage.out / "state").iterdir())) == 4
    for runtime in ("actors", "sim", "tcp"):
        stage.finish(f"--runtime {runtime}").ends(0)
    assert_same_bits_as_sim(stage.result(), **OPTIONS)


@pytest.mark.slow
def test_a_worker_gets_the_nodes_whose_files_it_has_and_a_lost_disk_is_named(stage):
    leader = stage.coordinator(f"{LINE} --workers 2")
    workers = [stage.worker("--state a")]
    leader.says("A worker joined")
    workers.append(stage.worker("--state b"))
    stage.advances()
    workers[0].kill()
    workers[0] = stage.worker("--state a")
    stage.advances(recoveries=1)
    for command in (leader, *workers):
        command.kill()

    def finish(*folders):
        leader, workers = stage.finish(), []
        for joined, folder in enumerate(folders, 1):
            workers.append(stage.worker(f"--state {folder}"))
            leader.says("A worker joined", joined)
        return leader, workers

    shutil.move(stage.folder / "a", stage.folder / "moved")
    leader, workers = finish("a", "b")
    leader.ends(1, "is missing. That is the only copy")
    for worker in workers:
        worker.ends(1)
    leader, workers = finish("b", "moved")
    for command in (leader, *workers):
        command.ends(0)
    assert_same_bits_as_sim(stage.result(), **OPTIONS)


@pytest.mark.parametrize("kind", [Adaptive, Damped])
@pytest.mark.parametrize("bits", [1, 2, 3, 4, 8, 11, 32])
def test_a_long_vector_is_its_blocks_side_by_side(kind, bits):
    size = PIECE + 2 * BLOCK + 37
    values, reference = np.random.default_rng(bits).normal(size=(2, 2, size))
    whole, nodes = kind(bits, size, np.arange(2), 0), np.arange(2)
    messages, clamped = whole.encode(values, reference, 0)
    parts = []
    for start in range(0, size, BLOCK):
        own = values[:, start : start + BLOCK], reference[:, start : start + BLOCK]
        block = kind(bits, own[0].shape[1], nodes, 0)
        message, count = block.encode(*own, 0)
        parts.append((message[:, :2], message[:, 2:], block.decode(message, own[1], 0), count))
    scales, indices, decoded, counts = zip(*parts, strict=True)
    assert (messages.tobytes(), clamped) == (np.hstack(scales + indices).tobytes(), sum(counts))
    assert whole.decode(messages, reference, 0).tobytes() == np.hstack(decoded).tobytes()
    single = whole.decode(messages, reference.astype(np.float32), 0)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, np.hstack(decoded), atol=1e-5)
