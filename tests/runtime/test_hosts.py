"""Commands over several processes, on loopback: launchers, and what can go wrong."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import pytest

import follijax as fj
from follijax.runtime import hosts

SWEEP = ("sweep", "cow419-wave1", "--vary", "s0_1=0.05:2", "--no-report", "--samples")


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def flags(address, rank):
    return "--coordinator", address, "--processes", 2, "--process-id", rank


def assert_is_whole(folder, samples):
    alone = fj.sweep(fj.preset("cow419-wave1"), {"s0_1": (0.05, 2)}, samples=samples)
    pd.testing.assert_frame_equal(fj.read_sweep(folder), alone)


def mpirun(*arguments):
    launcher = [
        "mpirun",
        "--oversubscribe",
        "--bind-to",
        "none",
        "-n",
        "2",
        sys.executable,
        "-m",
        "follijax",
    ]
    as_root = dict.fromkeys(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1")
    environment = os.environ | as_root | {"OMPI_MCA_oob_tcp_if_include": "lo"}
    command = [*launcher, *map(str, arguments), "--distributed"]
    return subprocess.Popen(
        command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def tables_in(folder):
    if (folder / "members").exists():
        return fj.read_sweep(folder).to_csv()
    return {path.name: path.read_text() for path in folder.glob("*.csv")}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpirun"), reason="Open MPI is not installed")
@pytest.mark.parametrize(
    ("command", "first_results"),
    [
        ((*SWEEP, 600_000), "members/*.parquet"),
        (("fit", "simulated-study", "--to", 8, "--no-report"), "*/fit.json"),
        (("trial", "ovsynch", "--cows", 900, "--days", 12, "--no-report"), ".trial-parts/*/*.zip"),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
def test_under_mpirun_the_results_are_those_of_one_process_even_after_a_kill(
    spawn, tmp_path, command, first_results
):
    alone = spawn(*command, "--out", tmp_path / "alone")
    assert (alone.communicate(timeout=300)[1], alone.returncode)[1] == 0
    killed = mpirun(*command, "--out", tmp_path / "killed")
    while not list(tmp_path.glob(f"killed/{first_results}")) and killed.poll() is None:
        time.sleep(0.005)
    children = subprocess.check_output(["pgrep", "-P", str(killed.pid)], text=True).split()
    os.kill(int(children[-1]), signal.SIGKILL)
    assert "Results are in" not in killed.communicate(timeout=300)[0] and killed.returncode != 0
    for name in ("killed", "whole"):
        output, errors = (process := mpirun(*command, "--out", tmp_path / name)).communicate(
            timeout=300
        )
        assert process.returncode == 0 and output.count("Results are in") == 1, errors
        assert tables_in(tmp_path / name) == tables_in(tmp_path / "alone") != {}
        assert not list(Path(tmp_path / name).glob(".process-*"))


def test_under_the_variables_of_open_mpi_5_with_a_stale_notice(spawn, tmp_path):
    (tmp_path / ".coordinator").write_text(free_address())
    world = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}
    tasks = [
        spawn(*SWEEP, 100_000, "--distributed", "--out", tmp_path, **world, OMPI_COMM_WORLD_RANK=k)
        for k in "10"
    ]
    assert [(task.communicate(timeout=300), task.returncode)[1] for task in tasks] == [0, 0]
    assert_is_whole(tmp_path, 100_000)


@pytest.mark.slow
@pytest.mark.parametrize("stopped", [0, 1])
def test_sigterm_stops_a_process_the_other_says_so_and_a_rerun_carries_on(
    spawn, cli, tmp_path, stopped
):
    address, command = free_address(), (*SWEEP, 1_500_000, "--out", tmp_path)
    tasks = [spawn(*command, *flags(address, rank)) for rank in (0, 1)]
    while not list(tmp_path.glob("members/*.parquet")) and tasks[stopped].poll() is None:
        time.sleep(0.005)
    tasks[stopped].terminate()
    errors = [task.communicate(timeout=300)[1] for task in tasks][1 - stopped]
    assert tasks[stopped].returncode == -signal.SIGTERM and tasks[1 - stopped].returncode != 0
    assert (
        stopped == 0 or "Process 1 stopped before" in errors.splitlines()[-1]
    )  # JAX itself tells of process 0.
    assert cli(*command)[0] == 0 and fj.read_sweep(tmp_path).ok.sum() == 1_500_000


def test_a_busy_port_and_a_missing_peer_get_one_line(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(hosts, "JOIN_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as busy:
        status, _, errors = cli(
            *SWEEP, 8, "--out", tmp_path, *flags(f"127.0.0.1:{busy.getsockname()[1]}", 0)
        )
    assert status == 2 and errors.count("\n") == 1 and "in use" in errors
    status, _, errors = cli(*SWEEP, 8, "--out", tmp_path, *flags(free_address(), 1))
    assert status == 1 and errors.count("\n") == 1 and "Process 0 did not answer" in errors


@pytest.mark.parametrize("slow", [0, 1])
def test_the_first_to_finish_waits_however_long(tmp_path, monkeypatch, slow):
    monkeypatch.setattr(hosts, "SILENCE_SECONDS", 1.0)
    events, tasks = [], [hosts.Task(rank, 2, tmp_path) for rank in (0, 1)]

    def work(rank):
        time.sleep(2.5 * (rank == slow))
        events.append("solved")
        tasks[rank].finish()
        events.append("left")

    threads = [threading.Thread(target=work, args=(rank,)) for rank in (0, 1)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert events == ["solved", "solved", "left", "left"]


@pytest.mark.parametrize(
    ("tasks", "visible", "gpu"), [(8, "0,1,2,3", [3]), (8, "3", [0]), (2, "0,1,2,3", [0, 1, 2, 3])]
)
def test_each_task_finds_its_gpu(monkeypatch, tasks, visible, gpu):
    slurm = {
        "PROCID": 1,
        "NTASKS": tasks,
        "STEP_NODELIST": "n[1-2]",
        "STEP_NUM_NODES": 2,
        "LOCALID": 3,
    }
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert hosts.local_gpus() == gpu
