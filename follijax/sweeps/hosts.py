"""Joining the processes of a sweep that runs on several hosts.

They exchange no arrays, and only need to know that all have begun and all have finished. One connection from each
to process 0 tells that. Unlike `jax.distributed`, it leaves SIGTERM alone, waits as long as the slowest takes, and
lets the others finish their shares when one dies.
"""

import contextlib
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from follijax.errors import ComputationError, InputError, require
from follijax.files import write_text

JOIN_SECONDS = 120.0
_FINISHED = b"."
_CARRY_ON = "Run the same command again to carry on."


class Task(NamedTuple):
    """One process among several. Without `address`, process 0 leaves its own in the sweep's folder."""

    rank: int
    size: int
    address: str | None = None
    on_one_host: bool = False
    rank_on_shared_host: int | None = None


def task_from_flags(coordinator: str | None, processes: int | None, process_id: int | None) -> Task:
    if coordinator is None or processes is None or process_id is None:
        raise InputError("--coordinator, --processes and --process-id go together.")
    require(0 <= process_id < processes, "--process-id runs from 0 to one less than --processes.")
    return Task(process_id, processes, coordinator)


def task_from_launcher() -> Task:
    """Open MPI comes first, since mpirun may itself run under SLURM."""
    given, address = os.environ, os.environ.get("JAX_COORDINATOR_ADDRESS")
    try:
        if "OMPI_COMM_WORLD_SIZE" in given:
            rank, size = int(given["OMPI_COMM_WORLD_RANK"]), int(given["OMPI_COMM_WORLD_SIZE"])
            here, local = int(given.get("OMPI_COMM_WORLD_LOCAL_SIZE", size)), given.get("OMPI_COMM_WORLD_LOCAL_RANK", 0)
            return Task(rank, size, address, here == size, int(local) if here > 1 else None)
        rank, size, nodes = int(given["SLURM_PROCID"]), int(given["SLURM_NTASKS"]), given["SLURM_STEP_NODELIST"]
        hosts = int(given.get("SLURM_STEP_NUM_NODES", size if set(nodes) & set(",[") else 1))
        return Task(rank, size, address, hosts == 1, int(given["SLURM_LOCALID"]) if size > hosts else None)
    except (KeyError, ValueError):
        raise InputError(
            "--distributed needs srun or mpirun. Else give --coordinator, --processes and --process-id."
        ) from None


def own_gpu(task: Task) -> str | None:
    """The GPU of a task that shares its host, counted among those it sees. None if the launcher has chosen already."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", os.environ.get("ROCR_VISIBLE_DEVICES"))
    if chosen := os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return chosen
    if task.rank_on_shared_host is None:
        return None
    return str(task.rank_on_shared_host % len(visible.split(",")) if visible else task.rank_on_shared_host)


@contextlib.contextmanager
def joined(task: Task, folder: Path) -> Iterator[None]:
    """Entering waits until every process has begun, and leaving until every process has finished."""
    notice = folder / ".coordinator"
    with contextlib.ExitStack() as open_sockets:
        peers = _gather(task, notice) if task.rank == 0 else {0: _report(task, notice)}
        for peer in peers.values():
            open_sockets.enter_context(peer).settimeout(None)
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # a host that lost power closes nothing
        yield
        if task.rank != 0:
            _tell(peers[0], _FINISHED)
        if lost := [str(rank) for rank, peer in peers.items() if _hear(peer, 1) != _FINISHED]:
            who = f"Process {', '.join(lost)}" if task.rank == 0 else "Another process"
            raise ComputationError(f"{who} stopped before the sweep was finished. {_CARRY_ON}")
        for peer in peers.values() if task.rank == 0 else ():
            _tell(peer, _FINISHED)


def _gather(task: Task, notice: Path) -> dict[int, socket.socket]:
    host, port = (
        _split(task.address) if task.address else ("127.0.0.1" if task.on_one_host else socket.gethostname(), 0)
    )
    bound = host if host in ("localhost", "127.0.0.1", "::1") else ""
    try:
        server = socket.create_server((bound, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(f"Cannot listen on port {port}: {os.strerror(error.errno or 0)}. Choose another.") from error
    expected = {_greeting(rank, task.size): rank for rank in range(1, task.size)}
    peers, deadline = dict[int, socket.socket](), time.monotonic() + JOIN_SECONDS
    with server:
        if not task.address:
            write_text(notice, f"{host}:{server.getsockname()[1]}")
        server.settimeout(0.2)
        while expected and time.monotonic() < deadline:
            with contextlib.suppress(TimeoutError):
                peer, _ = server.accept()
                peer.settimeout(5)
                if (greeting := _hear(peer, len(_greeting(0, 0)))) in expected:
                    peers[expected.pop(greeting)] = peer
                    _tell(peer, greeting)
                else:
                    peer.close()
    notice.unlink(missing_ok=True)
    if expected:
        missing = ", ".join(map(str, expected.values()))
        raise ComputationError(f"Process {missing} of {task.size} did not join in {JOIN_SECONDS:g} s. {_CARRY_ON}")
    return peers


def _report(task: Task, notice: Path) -> socket.socket:
    """The notice may not be there yet, or be that of an earlier run, so it is read again on each try."""
    greeting, deadline = _greeting(task.rank, task.size), time.monotonic() + JOIN_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            peer = socket.create_connection(_split(task.address or notice.read_text(encoding="utf-8")), timeout=30)
            _tell(peer, greeting)
            if _hear(peer, len(greeting)) == greeting:
                return peer
            peer.close()
        time.sleep(0.2)
    raise ComputationError(f"Process 0 did not answer at {task.address or notice} in {JOIN_SECONDS:g} s. {_CARRY_ON}")


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    require(host and port.isdigit() and int(port) < 2**16, "--coordinator takes HOST:PORT.")
    return host.strip("[]"), int(port)


def _greeting(rank: int, size: int) -> bytes:
    return f"follijax {rank:9} of {size:9}".encode()


def _tell(peer: socket.socket, message: bytes) -> None:
    with contextlib.suppress(OSError):  # that the peer is gone shows when it is next heard from
        peer.sendall(message)


def _hear(peer: socket.socket, length: int) -> bytes:
    """Fewer bytes, if the peer is gone."""
    heard = b""
    with contextlib.suppress(OSError):
        while len(heard) < length and (more := peer.recv(length - len(heard))):
            heard += more
    return heard
