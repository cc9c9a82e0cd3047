"""`sweep`, which returns a table, and `write_sweep`, which fills a folder in bounded memory."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import pyarrow as pa

from follijax.errors import ModelWarning
from follijax.models.follicles import FollicleModel
from follijax.solvers import hierarchy
from follijax.solvers.devices import in_parallel
from follijax.solvers.memory import check_memory
from follijax.sweeps.folder import SweepFolder, failures_in
from follijax.sweeps.members import Values
from follijax.sweeps.plan import Plan, make_plan

if TYPE_CHECKING:
    import pandas as pd


def sweep(model: FollicleModel, vary: Any, **options: Any) -> "pd.DataFrame":
    """A row for each member of a family of models. An invalid or failed member has `ok` false.

    `vary` is {name: (low, high)}, or a DataFrame with a column per parameter and a row per member.

    Options:
        samples, seed: how many members to draw from a scrambled Sobol sequence (4,096), and its seed (0).
        grid: instead, this many evenly spaced values of each parameter, in all combinations.
        days: the last day (12).
        step: also keep whole trajectories, at this spacing. `attrs["days"]` lists their days.
        float32: solve in single precision.
        method, cells: solve densities, as in `simulate`.
    """
    plan = _plan(model, vary, options)
    check_memory(6 * plan.members.size * len(plan.days) * (len(model.x0) + 2), "Use write_sweep.")
    tables = in_parallel(lambda part: plan.solve(*part), plan.values(range(plan.parts)))
    return _frame(list(tables), plan.days.tolist())


def write_sweep(
    folder: str | os.PathLike[str],
    model: FollicleModel,
    vary: Any,
    *,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> int:
    """`sweep` into a folder, part by part. The same call carries on after an interruption.

    After `jax.distributed.initialize`, each process does its share. `progress(done, total)` counts the
    members of this process, and so does the result: how many of them are not `ok`.
    """
    plan, store = _plan(model, vary, options), SweepFolder(Path(folder))
    store.claim(plan.recipe())
    share = range(jax.process_index(), plan.parts, jax.process_count())
    store.clear_leftovers(share)
    total = sum(min(plan.part_size, plan.members.size - part * plan.part_size) for part in share)
    done = failed = 0

    def count(table: pa.Table) -> None:
        nonlocal done, failed
        done, failed = done + len(table), failed + failures_in(table)
        if progress:
            progress(done, total)

    def solve(part: tuple[int, Values]) -> pa.Table:
        table = plan.solve(*part)
        store.write(part[0], table)
        return table.select(["ok"])

    missing = []
    for part in share:
        if (table := store.read(part, ["ok"])) is None:
            missing.append(part)
        else:
            count(table)
    for table in in_parallel(solve, plan.values(missing)):
        count(table)
    return failed


def read_sweep(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """The whole table of a finished sweep."""
    store = SweepFolder(Path(folder))
    settings = store.settings()
    return _frame([store.finished(part) for part in range(settings["parts"])], settings["days"])


def _plan(model: FollicleModel, vary: Any, options: dict[str, Any]) -> Plan:
    plan = make_plan(model, vary, **options)
    if plan.cells is None and not hierarchy.closes(model):
        warnings.warn(hierarchy.describe_closure(hierarchy.CLOSURE_ORDER), ModelWarning, stacklevel=3)
    return plan


def _frame(tables: list[pa.Table], days: list[float]) -> "pd.DataFrame":
    frame = pa.concat_tables(tables).to_pandas()
    frame.attrs["days"] = days
    return frame
