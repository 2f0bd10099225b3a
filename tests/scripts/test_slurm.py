"""scripts/slurm.sh, with stand-ins for Slurm, Ray and the fit that only write down how they were called."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("openssl"), reason="the script needs Linux and openssl"
)
SCRIPT = Path(__file__).parents[2] / "scripts/slurm.sh"
RECORD = 'echo "$RAY_AUTH_MODE ${RAY_AUTH_TOKEN:-none} $*" > '
PROGRAMS = {
    "hostname": "echo first.example",
    "python": f'exec "{sys.executable}" "$@"',
    "qdagx": RECORD + "fit.call",
    "ray": f'if [[ $2 = --head ]]; then {RECORD} head.call; else {RECORD} "node$TASK.call"; fi',
    # As under `sbatch --export=NONE`, a task gets the job's variables only if srun is told to pass them.
    "srun": f"""
        {RECORD} srun.call
        [[ $* = *--export=ALL* ]] || unset RAY_AUTH_MODE RAY_AUTH_TOKEN
        while [[ $1 = --* ]]; do [[ $1 = --ntasks=* ]] && tasks=${{1#*=}}; shift; done
        for task in $(seq "$tasks"); do TASK=$task "$@"; done
    """,
}
RAY = """
import glob
def init(address): assert address == "first.example:6379"
def nodes(): return [{"Alive": False}] + [{"Alive": True} for _ in ["head", *glob.glob("node*.call")]]
"""


@pytest.fixture
def run_job(tmp_path):
    def run(nodes, seconds=60, **programs):
        """The finished process, and each call's authentication mode, token and arguments."""
        for name, body in (PROGRAMS | programs).items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
            (tmp_path / name).chmod(0o755)
        (tmp_path / "ray.py").write_text(RAY)
        environment = {
            "PATH": f"{tmp_path}:{os.environ['PATH']}",
            "PYTHONPATH": str(tmp_path),
            "SLURM_JOB_NUM_NODES": str(nodes),
            "SLURM_CPUS_PER_TASK": "16",
            "SLURMD_NODENAME": "first",
            "JOIN_SECONDS": str(seconds),
        }
        done = subprocess.run(
            ["bash", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
        )
        return done, {path.stem: path.read_text().split() for path in tmp_path.glob("*.call")}

    return run


def test_every_node_gets_its_cores_and_the_jobs_token(run_job):
    done, calls = run_job(3)
    assert done.returncode == 0, done.stderr
    assert calls.keys() == {"head", "srun", "node1", "node2", "fit"}
    assert {"--cpus-per-task=16", "--nodes=2", "--exclude=first"} <= set(calls["srun"])
    assert {"--num-cpus=16", "--address=first.example:6379"} <= set(calls["node2"])
    assert calls["fit"][-2:] == ["--cluster", "first.example:6379"]
    [(mode, token)] = {tuple(words[:2]) for words in calls.values()}
    assert mode == "token" and len(token) == 64
    assert token not in done.stdout + done.stderr + str([words[2:] for words in calls.values()])


def test_one_node_needs_no_srun(run_job):
    done, calls = run_job(1)
    assert done.returncode == 0 and calls.keys() == {"head", "fit"}


def test_the_wait_for_nodes_ends(run_job):
    done, calls = run_job(2, seconds=0, srun="exit 1")
    assert done.returncode != 0 and "Only 1 of 2 nodes" in done.stderr and "fit" not in calls


@pytest.mark.parametrize("program", ["openssl", "ray"])
def test_nothing_runs_without_a_token_or_a_head(program, run_job):
    done, calls = run_job(2, **{program: "exit 1"})
    assert done.returncode != 0 and not calls
