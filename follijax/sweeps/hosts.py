"""Joining the processes of a sweep that runs on several hosts."""

import contextlib
import os
from collections.abc import Iterator

import jax

from follijax.errors import InputError, require

_LAUNCHER_VARIABLES = ("SLURM_STEP_NODELIST", "OMPI_COMM_WORLD_SIZE")
_WEEK = 7 * 86400


@contextlib.contextmanager
def joined_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> Iterator[None]:
    """With no arguments, SLURM or Open MPI says who is who. Leaving waits until every process has finished."""
    jax.config.update("jax_cpu_collectives_implementation", None)  # the processes exchange no arrays
    if (coordinator, processes, process_id) == (None, None, None):
        launched = any(name in os.environ for name in _LAUNCHER_VARIABLES)
        require(launched, "--distributed needs srun or mpirun. Else give --coordinator, --processes and --process-id.")
        jax.distributed.initialize(shutdown_timeout_seconds=_WEEK)
    else:
        if coordinator is None or processes is None or process_id is None:
            raise InputError("--coordinator, --processes and --process-id go together.")
        host, _, port = coordinator.rpartition(":")
        require(host and port.isdigit(), "--coordinator takes HOST:PORT.")
        require(0 <= process_id < processes, "--process-id runs from 0 to one less than --processes.")
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator if host in ("localhost", "127.0.0.1", "[::1]") else None,
            shutdown_timeout_seconds=_WEEK,
        )
    yield
    jax.distributed.shutdown()
