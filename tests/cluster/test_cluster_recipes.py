"""The recipes for Slurm and Kubernetes, as far as they can be tried without a cluster."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from hosts_stage import ENDLESS, PATIENCE, SECRET, later_checkpoint, wait_for

import netqdsg

pytestmark = pytest.mark.cluster

EXAMPLES = Path(__file__).parents[2] / "examples"
SRUN = """#!/bin/sh
trap 'kill $tasks; wait; exit 143' TERM
tasks=
for _ in $(seq "$SLURM_NTASKS"); do "$@" & tasks="$tasks $!"; done
wait
"""


def environment(folder, **more):
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    return os.environ | {"PATH": path} | more


@pytest.mark.parametrize(
    ("options", "status"),
    [("--rounds 5", 0), ("--slow 0=9s --round-timeout 0.3", 1), ("--bits 99", 2)],
)
def test_the_slurm_job_has_the_runs_status(stage, options, status):
    assert slurm_job(stage, options).wait(PATIENCE) == status
    assert (stage.folder / "runs/7/result.json").exists() == (status == 0)


def test_a_slurm_job_is_saved_when_every_task_is_signalled_and_resumes_when_requeued(stage):
    out, stopped_at = stage.folder / "runs/7", None
    for _ in range(2):
        job = slurm_job(stage, ENDLESS)
        wait_for((out / "run.json").exists, "the run's folder")
        later_checkpoint(out)
        for _ in range(3):
            os.killpg(job.pid, signal.SIGTERM)
            time.sleep(0.05)
        assert job.wait(PATIENCE) == 130
        result = netqdsg.load(out)
        assert (result.status, result.resumed_from) == ("interrupted", stopped_at)
        stopped_at = result.rounds


def slurm_job(stage, options):
    for name, text in {"srun": SRUN, "hostname": "#!/bin/sh\necho localhost"}.items():
        (stage.folder / name).write_text(text)
        (stage.folder / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2"}
    job |= {"NETQDSG_LISTEN": "127.0.0.1", "NETQDSG_PORT": str(stage.port)}
    command = ["sh", EXAMPLES / "slurm.sh", "--topology", "ring:4", *options.split()]
    variables = environment(stage.folder, **job)
    return subprocess.Popen(command, cwd=stage.folder, env=variables, start_new_session=True)


def manifests():
    found = yaml.safe_load_all((EXAMPLES / "kubernetes.yaml").read_text())
    return {(each["kind"], each["metadata"]["name"]): each for each in found}


def test_the_kubernetes_manifest_fits_its_schema_and_outlasts_a_stop():
    found = manifests()
    for each in found.values():
        kubernetes_validate.validate(each, kubernetes_validate.latest_version(), strict=True)
    workers = found["Job", "netqdsg-workers"]["spec"]
    # Kubernetes starts the coordinator again six times, and each stop ends every worker.
    assert workers["backoffLimit"] >= 7 * workers["parallelism"]
    port = found["Service", "netqdsg-coordinator"]["spec"]["ports"][0]["port"]
    assert workers["template"]["spec"]["containers"][0]["args"][-1] == f"netqdsg-coordinator:{port}"
    leader = found["Job", "netqdsg-coordinator"]["spec"]["template"]["spec"]["containers"][0]
    assert leader["args"][:4] == [
        "--listen",
        f"0.0.0.0:{port}",
        "--workers",
        str(workers["parallelism"]),
    ]


def test_the_kubernetes_coordinator_resumes_when_it_is_started_again(stage):
    leader = manifests()["Job", "netqdsg-coordinator"]["spec"]["template"]["spec"]["containers"][0]
    options = f"--listen :{stage.port} --workers 1 --topology ring:3 --rounds 5".split()
    for resumed_from in (None, 5):
        worker = stage.worker()
        variables = environment(stage.folder, NETQDSG_SECRET=SECRET)
        subprocess.run(
            [*leader["command"], *options],
            cwd=stage.folder,
            env=variables,
            timeout=PATIENCE,
            check=True,
        )
        worker.ends(0)
        assert netqdsg.load(stage.folder / "runs/first").resumed_from == resumed_from
