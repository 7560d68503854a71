"""Deadlines, interrupts, full disks, and `resume` after each of them."""

import contextlib
import signal

import psutil
import pytest
from hosts_relay import Relay, relayed_worker
from hosts_stage import ENDLESS, assert_same_bits_as_sim, wait_for
from hosts_tables import write_sites

PAIR = f"--topology path:2 --method qdsg {ENDLESS}"


def test_resume_after_every_process_is_killed(stage):
    write_sites(stage.folder, [6, 6])
    options = {"topology": "ring:3", "data": str(stage.folder / "all.csv"), "loss": "absolute"}
    run = stage.start(f"run --topology ring:3 --data all.csv --loss absolute --out out {ENDLESS}")
    stage.advances()
    stage.start("resume out").ends(2, "still going")
    for child in run.process.children():
        child.suspend()
    for process in stage.processes():
        process.kill()
    run.ends(-signal.SIGKILL)

    table = stage.folder / "all.csv"
    original, kept = table.read_text(), (stage.out / "checkpoint.msgpack").read_bytes()
    table.write_text(original.rpartition("\n")[0])
    stage.finish("--runtime actors").ends(2, "has changed since the checkpoint")
    table.write_text(original)
    stage.finish("--runtime sim --topology path:3").ends(2, "has changed since the checkpoint")
    assert (stage.out / "checkpoint.msgpack").read_bytes() == kept

    stage.finish("--runtime actors").ends(0)
    assert_same_bits_as_sim(stage.result(), **options)


def test_a_raised_limit_stays_and_the_run_stops_where_it_would_have(stage):
    stage.start("run --topology ring:4 --runtime sim --rounds 40 --out out").ends(0)
    leader = stage.start(f"resume out --rounds 5000 --listen :{stage.port} --workers 1")
    worker = stage.worker()
    leader.ends(0)
    worker.ends(0)
    assert stage.result().converged
    assert_same_bits_as_sim(stage.result(), topology="ring:4", rounds=5000, tol=None)
    again = stage.start("resume out --json")
    again.ends(0)
    assert again.json["settings"]["rounds"] == 5000


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_saves_the_run(stage, number):
    barrier = "local" if number == signal.SIGTERM else "global"
    run = stage.start(f"run {PAIR} --workers 1 --barrier {barrier} --out out")
    before = stage.advances()
    run.process.send_signal(number)
    run.ends(130, "netqdsg resume out")
    assert not stage.processes()
    assert stage.result().rounds >= before.round
    assert_same_bits_as_sim(stage.result(), topology="path:2", method="qdsg")


def test_a_second_interrupt_does_not_wait_for_a_frozen_worker(stage):
    run = stage.start(f"run {PAIR} --workers 1 --out out")
    stage.advances()
    run.process.children()[0].suspend()

    def gives_in():
        with contextlib.suppress(psutil.NoSuchProcess):
            run.interrupt()
        run.fork.join(0.3)
        return not run.fork.is_alive()

    wait_for(gives_in, "the run to stop")
    assert run.fork.exitcode in (130, -signal.SIGINT)
    wait_for(lambda: not stage.processes(), "the frozen worker to end")


@pytest.mark.slow
def test_a_worker_that_stays_away_is_named(stage):
    workers = [stage.worker(), stage.worker()]
    for worker in workers:
        worker.says("Waiting for the coordinator")
    leader = stage.coordinator(PAIR)
    stage.advances()
    leader.kill()
    # Only now a short deadline, which the workers that are already up can keep.
    leader = stage.start("resume out --join-timeout 5")
    stage.advances()
    workers[0].kill()
    leader.ends(1, "netqdsg resume out")
    lost = leader.log.partition("The worker of ")[2].partition(" was lost")[0]
    assert f"No worker came for {lost} in" in leader.log
    workers[1].ends(1, "No worker came")
    stage.finish("--runtime sim").ends(0)
    assert_same_bits_as_sim(stage.result(), topology="path:2", method="qdsg")


def test_a_round_past_its_deadline_names_the_node(stage):
    leader = stage.coordinator("--topology path:3 --workers 2 --slow 2=60s --round-timeout 2")
    workers = [stage.worker(), stage.worker()]
    leader.ends(1, "past its deadline")
    assert "waiting for node '2'" in leader.log
    for worker in workers:
        worker.ends(1, "past its deadline")


@pytest.mark.slow
def test_workers_exit_when_their_coordinator_falls_silent_for_good(stage):
    leader = stage.coordinator(f"{PAIR} --workers 1 --heartbeat-timeout 1 --restarts 100")
    leader.says("waits for workers")
    worker = stage.worker("--join-timeout 3")
    stage.advances()
    leader.process.suspend()
    worker.ends(1, "did not answer")
    assert "it was silent" in worker.log
    leader.kill()


def test_a_link_that_is_down_for_a_while_is_tried_again(stage):
    leader = stage.coordinator(f"{PAIR} --no-relay")
    start, _, links = relayed_worker(stage, "--node 1")
    workers = [stage.worker(f"--node 0 --advertise :{stage.reserve_port()}"), start()]
    stage.advances()
    links.down = True
    assert links.cut() == 1
    leader.says("cannot be reached")
    links.down = False
    stage.advances(recoveries=2)
    leader.kill()

    links.down = True
    stage.start("resume out --restarts 1").ends(1, "of node '0' and of node '1' cannot dial")
    for worker in workers:
        worker.ends(1, "--restarts")


@pytest.mark.slow
def test_a_slow_link_is_not_taken_for_a_dead_one(stage):
    """The node's 350 kB of rows take over twice the heartbeat timeout to arrive."""
    rows = "--topology path:1 --rows-per-node 4000 --rounds 3"
    leader = stage.coordinator(f"{rows} --heartbeat-timeout 2 --restarts 0")
    relay = stage.closing.enter_context(Relay(stage.port, bytes_per_second=80_000))
    stage.worker(port=relay.port).ends(0)
    leader.ends(0)


def test_a_full_disk_leaves_the_last_checkpoint_whole(stage):
    leader, worker = stage.coordinator(f"{PAIR} --workers 1"), stage.worker()
    before = stage.advances()
    # Longer than the log gets, and shorter than a checkpoint.
    room = (stage.out / "checkpoint.msgpack").stat().st_size * 3 // 4
    leader.process.rlimit(psutil.RLIMIT_FSIZE, (room, room))
    leader.ends(1, "Cannot write out/checkpoint.msgpack")
    worker.ends(1, "Cannot write")
    assert stage.checkpoint().round >= before.round
    assert sorted(file.name for file in stage.out.iterdir()) == ["checkpoint.msgpack", "run.json"]
    stage.finish("--runtime sim").ends(0)
    assert_same_bits_as_sim(stage.result(), topology="path:2", method="qdsg")
