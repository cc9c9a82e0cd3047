"""Sharing one command among several processes, which `jax.distributed` finds and connects.

The processes exchange no arrays: each writes its share into the folder of results. With
recoverability on, the others finish their shares when one dies. JAX's preemption service is off, so
that SIGTERM still ends a process. JAX's barriers have time limits, so the folder tells who has
finished: each process keeps rewriting a small file while it works, and marks it when its share is
done.
"""

import contextlib
import os
import socket
import threading
import time
from pathlib import Path

from follijax.errors import ComputationError, InputError, require
from follijax.files import write_text

JOIN_SECONDS = 120
SILENCE_SECONDS = 30  # A process that shows no sign of life for this long has stopped.
_POLL_SECONDS = 0.2
_DONE = "done"
_CARRY_ON = "Run the same command again to carry on."


class Task:
    """One process among several. It shows signs of life from its creation until `finish`."""

    def __init__(self, rank: int, size: int, folder: Path) -> None:
        self.rank = rank
        self.size = size
        self._marks = [folder / f".process-{k}" for k in range(size)]
        self._finished = threading.Event()
        write_text(self._marks[rank], "started")
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def finish(self) -> bool:
        """Wait until every share is done, and return whether this process is to gather the results.

        Raises:
            ComputationError: if another process stopped before its share was done.
        """
        import jax

        if self.rank != 0:  # JAX aborts any process that is still connected when process 0 ends.
            jax.distributed.shutdown()
        self._finished.set()
        self._heart.join()
        write_text(self._marks[self.rank], _DONE)
        if lost := self._wait_for_others():
            raise ComputationError(
                f"Process {', '.join(map(str, lost))} stopped before its share was finished. "
                f"{_CARRY_ON}"
            )
        for mark in self._marks if self.rank == 0 else ():
            mark.unlink(missing_ok=True)
        return self.rank == 0

    def _beat(self) -> None:
        while not self._finished.wait(SILENCE_SECONDS / 30):
            with contextlib.suppress(OSError):
                write_text(self._marks[self.rank], repr(time.time()))

    def _wait_for_others(self) -> list[int]:
        """Return the ranks that fell silent.

        The hosts' clocks may differ, so only changes are timed.
        """
        last_change = {rank: ("", time.monotonic()) for rank in range(self.size)}
        while True:
            for rank, (earlier, _) in list(last_change.items()):
                sign = _text_of(self._marks[rank])
                # Process 0 removes the marks at the end.
                if sign == _DONE or (sign is None and self.rank != 0):
                    del last_change[rank]
                elif sign and sign != earlier:
                    last_change[rank] = sign, time.monotonic()
            silences = [time.monotonic() - when for _, when in last_change.values()]
            if all(silence > SILENCE_SECONDS for silence in silences):
                return list(last_change)
            time.sleep(_POLL_SECONDS)


def join(
    folder: Path,
    distributed: bool,
    address: str | None = None,
    size: int | None = None,
    rank: int | None = None,
) -> Task | None:
    """Wait until every process has begun, and return this one's task.

    Without any option, return None.

    This must be called before JAX computes anything.
    """
    given = [flag is not None for flag in (address, size, rank)]
    if not (distributed or any(given)):
        return None
    require(
        all(given) or not any(given), "--coordinator, --processes and --process-id go together."
    )
    require(
        size is None or 0 <= (rank or 0) < size,
        "--process-id runs from 0 to one less than --processes.",
    )
    address = address or os.environ.get("JAX_COORDINATOR_ADDRESS")
    notice = folder / ".coordinator"
    if size is None and "OMPI_COMM_WORLD_SIZE" in os.environ:  # JAX does not recognise Open MPI 5.
        size = int(os.environ["OMPI_COMM_WORLD_SIZE"])
        rank = int(os.environ["OMPI_COMM_WORLD_RANK"])
        if rank == 0 and not address:
            on_one_host = int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", size)) == size
            address = _free_address("127.0.0.1" if on_one_host else socket.gethostname())
            write_text(notice, address)
    bound = _bind_address(address) if rank == 0 and address else None
    if rank:
        address = _answering_address(address, notice)
    task = _connect(folder, address, size, rank, bound)
    if task.rank == 0:
        notice.unlink(missing_ok=True)
    return task


def local_gpus() -> list[int] | None:
    """Return the GPUs of this process among those that it sees. With None, JAX chooses."""
    given = os.environ
    local_rank = given.get("OMPI_COMM_WORLD_LOCAL_RANK", given.get("SLURM_LOCALID"))
    if "JAX_LOCAL_DEVICE_IDS" in given or local_rank is None:
        return None
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in given:
        shares_host = int(given["OMPI_COMM_WORLD_LOCAL_SIZE"]) > 1
    else:
        shares_host = given.get("SLURM_NTASKS") != given.get("SLURM_STEP_NUM_NODES")
    visible = given.get("CUDA_VISIBLE_DEVICES", given.get("ROCR_VISIBLE_DEVICES"))
    if not visible:
        return [int(local_rank)] if shares_host else None
    count = len(visible.split(","))
    return [int(local_rank) % count] if shares_host else list(range(count))


def _connect(
    folder: Path, address: str | None, size: int | None, rank: int | None, bound: str | None
) -> Task:
    import jax

    jax.config.update("jax_enable_recoverability", True)
    jax.config.update("jax_enable_preemption_service", False)
    if rank is not None:
        (folder / f".process-{rank}").unlink(missing_ok=True)
    try:
        jax.distributed.initialize(
            address,
            size,
            rank,
            local_gpus(),
            coordinator_bind_address=bound,
            initialization_timeout=JOIN_SECONDS,
        )
    except ValueError as error:
        raise InputError(
            "--distributed needs srun or mpirun, or another launcher that JAX knows. "
            "A sweep also takes --coordinator, --processes and --process-id."
        ) from error
    return Task(jax.process_index(), jax.process_count(), folder)


def _free_address(host: str) -> str:
    with socket.create_server((host, 0)) as probe:
        return f"{host}:{probe.getsockname()[1]}"


def _bind_address(address: str) -> str | None:
    """Check that the port is free. A loopback address is not opened to other hosts."""
    host, port = _split(address)
    is_loopback = host in ("localhost", "127.0.0.1", "::1")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.create_server((host if is_loopback else "", port), family=family).close()
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port}: {os.strerror(error.errno or 0)}. Choose another."
        ) from error
    return address if is_loopback else None


def _answering_address(address: str | None, notice: Path) -> str:
    """Wait for process 0.

    Its notice may be missing or be that of an earlier run, so each try reads it again.
    """
    deadline = time.monotonic() + JOIN_SECONDS
    while time.monotonic() < deadline:
        if candidate := address or _text_of(notice):
            with (
                contextlib.suppress(OSError),
                socket.create_connection(_split(candidate), timeout=30),
            ):
                return candidate
        time.sleep(_POLL_SECONDS)
    raise ComputationError(
        f"Process 0 did not answer at {address or notice} in {JOIN_SECONDS:g} s. {_CARRY_ON}"
    )


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    require(host and port.isdigit() and int(port) < 2**16, "--coordinator takes HOST:PORT.")
    return host.strip("[]"), int(port)


def _text_of(path: Path) -> str | None:
    try:
        return path.read_text(encoding="utf-8")
    except FileNotFoundError:
        return None
    except OSError:  # A network file system may fail for a moment.
        return ""
