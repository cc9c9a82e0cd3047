"""`sweep`, which returns a table, and `write_sweep`, which fills a folder in bounded memory."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import jax
import numpy as np
import pyarrow as pa

from follijax.errors import require
from follijax.models.base import Model, follicle_count
from follijax.runtime.devices import check_memory
from follijax.solvers.identity import equations_digest, is_built_in_model
from follijax.solvers.odes import hierarchy
from follijax.solvers.odes.dependencies import dependencies_of
from follijax.solvers.odes.undeclared import about_values, warn_of
from follijax.sweeps.folder import FORMAT, SweepFolder
from follijax.sweeps.members import Vary
from follijax.sweeps.plan import Plan, SweepOptions, make_plan
from follijax.sweeps.solving import compile_ahead, tables_of

if TYPE_CHECKING:
    import pandas as pd
_COPIES_IN_MEMORY = 6  # Of each number, on its way from the solver through Arrow into pandas.
# Within these, a member that is solved again agrees with its stored result, even in float32.
_SAME_SHARE = 1e-3
_SAME_AMOUNT = 1e-4


def sweep(model: Model, vary: Vary, **options: Unpack[SweepOptions]) -> "pd.DataFrame":
    """Solve a model for many sets of parameters, which are called the members of the sweep.

    Args:
        model: the model, which gives the parameters that do not vary.
        vary: a range for each parameter, as in `{"s0_1": (0.1, 1)}`, or a DataFrame with a row for
            each member.
        **options: the keywords below.

    Other Parameters:
        samples (int): how many members to draw from a scrambled Sobol sequence. The default is
            4,096.
        seed (int): the seed of that sequence.
        grid (int): instead, this many evenly spaced values of each parameter, in all combinations.
        days (float): the last day. The default is 12.
        step (float): whole trajectories are then kept too, at this spacing. `attrs["days"]` lists
            their days.
        float32 (bool): whether to solve in single precision.
        method (str): a density method, as in `simulate`.
        cells (int): the size of its grid.
        solver (str): a diffrax solver or its name, as in `simulate`.
        batch_size (int): the most members that a device solves in one call. By default it is
            chosen from the device and its memory.

    Returns:
        A table with a row for each member. One that is invalid or cannot be solved has `ok` false.

    Raises:
        InputError: if an option is wrong, or the table would not fit in memory.

    Examples:
        >>> table = fj.sweep(fj.preset("cow419-wave1"), {"s0_1": (0.1, 1.0)}, grid=8)
        >>> table.e2_peak.is_monotonic_decreasing
        True
    """
    plan = _plan(model, vary, options)
    columns = max(len(dependencies_of(model).parts), follicle_count(model) + 2)
    numbers = len(plan.days) * columns
    check_memory(_COPIES_IN_MEMORY * plan.members.size * numbers, "Use write_sweep.")
    return _frame(list(tables_of(plan, range(plan.parts))), plan.days.tolist())


def write_sweep(
    folder: str | os.PathLike[str],
    model: Model,
    vary: Vary,
    *,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[SweepOptions],
) -> int:
    """Write a sweep into a folder, part by part, so that memory does not grow with its size.

    The same call carries on after an interruption, and repeats any damaged part. After
    `jax.distributed.initialize`, each process does its own share.

    Args:
        folder: the folder for the results.
        model: the model, as in `sweep`.
        vary: the ranges or the members, as in `sweep`.
        progress: is called with the number of this process's members that are done, and their
            total.
        **options: those of `sweep`.

    Returns:
        How many of this process's members are invalid or could not be solved.

    Raises:
        InputError: if an option is wrong, or the folder holds another sweep.

    Examples:
        >>> fj.write_sweep("sweep", fj.preset("cow419-wave1"), {"s0_1": (0.1, 1.0)}, grid=8)
        0
    """
    return write_share(
        Path(folder), model, vary, options, jax.process_index(), jax.process_count(), progress
    )


def write_share(
    folder: Path,
    model: Model,
    vary: Vary,
    options: SweepOptions,
    rank: int,
    size: int,
    progress: Callable[[int, int], None] | None,
) -> int:
    """Solve and write the parts that belong to process `rank` of `size`."""
    store = SweepFolder(folder)
    plan = _claimed(store, _plan(model, vary, options))
    share = range(rank, plan.parts, size)
    store.clear_leftovers(share)
    total = sum(len(plan.members_in(part)) for part in share)
    done = 0
    failed = 0
    for part, failures in _finished_parts(store, plan, share):
        done += len(plan.members_in(part))
        failed += failures
        if progress:
            progress(done, total)
    return failed


def _finished_parts(store: SweepFolder, plan: Plan, parts: range) -> Iterator[tuple[int, int]]:
    """Yield each part once it is whole on disk, with the number of its members that failed."""
    missing = []
    for part in parts:
        if store.is_whole(part):
            yield part, store.failures_in(part)
        else:
            missing.append(part)

    if missing:  # The command imports SciPy for its samples meanwhile.
        compile_ahead(plan)
    with contextlib.closing(tables_of(plan, missing)) as tables:
        rows = _RowStream(tables)
        for part in missing:
            yield part, store.write(part, rows.take(len(plan.members_in(part))))


class _RowStream:
    """Cuts the batches' tables where the parts end."""

    def __init__(self, tables: Iterator[pa.Table]) -> None:
        self._tables = tables
        self._left = pa.table({})

    def take(self, count: int) -> Iterator[pa.Table]:
        while count:
            if not len(self._left):
                self._left = next(self._tables)
            piece = self._left.slice(0, count)
            self._left = self._left.slice(len(piece))
            count -= len(piece)
            yield piece


def read_sweep(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """Read the whole table of a finished sweep.

    Args:
        folder: the folder that `write_sweep` or `follijax sweep` filled.

    Returns:
        The table that `sweep` would return.

    Raises:
        InputError: if a part is missing or damaged.

    Examples:
        >>> _ = fj.write_sweep("sweep", fj.preset("cow419-wave1"), {"s0_1": (0.1, 1.0)}, grid=8)
        >>> len(fj.read_sweep("sweep"))
        8
    """
    store = SweepFolder(Path(folder))
    settings = store.settings()
    tables = [store.read(part) for part in range(settings["parts"])]
    return _frame(tables, settings["days"])


def _plan(model: Model, vary: Vary, options: SweepOptions) -> Plan:
    plan = make_plan(model, vary, **options)
    if plan.cells is None and not dependencies_of(plan.model).closes:
        warn_of([hierarchy.describe_closure(hierarchy.CLOSURE_ORDER)], stacklevel=4)
    warn_of(about_values(plan.model, plan.days[-1]), stacklevel=4)
    return plan


def _claimed(store: SweepFolder, plan: Plan) -> Plan:
    """Record the sweep in its folder unless it is there, and return the plan with its parts."""
    equations = None
    if not is_built_in_model(plan.model):
        equations = {"jax": jax.__version__, "sha256": equations_digest(plan.model)}
    document = store.begun(plan.recipe(), equations)
    part_size = document["settings"].get("part_size", plan.part_size)
    plan = dataclasses.replace(plan, part_size=part_size)

    recipe = plan.recipe()
    if document["format"] < FORMAT:  # It knew a model by its class and options alone.
        recipe["model"] = {name: recipe["model"][name] for name in ("class", "options")}
    store.require_same(recipe)

    stored = document.get("equations")
    if equations and stored and stored["jax"] == equations["jax"] and equations["sha256"]:
        require(
            stored == equations,
            f"{store.path} holds a sweep of other equations. Use another folder.",
        )
    elif equations or stored:  # The digests cannot be compared, but the results can.
        _require_same_results(store, plan)
    return plan


def _require_same_results(store: SweepFolder, plan: Plan) -> None:
    part = next(filter(store.is_whole, range(plan.parts)), None)
    if part is None:
        return
    with contextlib.closing(tables_of(plan, [part])) as tables:
        again = next(tables)
    stored = next(store.pieces(part))
    count = min(len(stored), len(again))

    def agrees(name: str) -> bool:
        if name not in again.column_names:
            return False
        old = stored[name].slice(0, count)
        new = again[name].slice(0, count)
        return np.allclose(old, new, rtol=_SAME_SHARE, atol=_SAME_AMOUNT, equal_nan=True)

    finals = [name for name in stored.column_names if "_final" in name]
    finals = [name for name in finals if not name.startswith("density")]
    require(
        all(agrees(name) for name in finals),
        f"{store.path} holds results that this model does not give. Use another folder.",
    )


def _frame(tables: list[pa.Table], days: list[float]) -> "pd.DataFrame":
    frame = pa.concat_tables(tables).to_pandas()
    frame.attrs["days"] = days
    return frame
