"""The density solvers against the published scheme in Numba. Draws docs/images/density-work.png."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import follijax as fj
from benchmarks.speed import numba_baselines
from benchmarks.speed.timing import process, race
from follijax.runtime.compiling import COMPILER_OPTIONS

MODEL, DAYS = fj.preset("cow419-wave1-density"), np.linspace(0, 10, 11)
LADDERS = {
    "Numba": [(cells, None) for cells in (300, 1000, 2500, 10_000)],
    "upwind": [(cells, None) for cells in (300, 1000, 2500, 10_000)],
    "muscl": [(cells, None) for cells in (100, 150, 200, 230, 280, 400, 1000, 2500)],
    "exact": [
        (100, 1e-2),
        (200, 1e-2),
        (300, 1e-2),
        (400, 1e-3),
        (1000, 1e-5),
        (2500, 1e-7),
        (10_000, 1e-8),
    ],
}


def solver(method: str, cells: int, tolerance: float | None) -> Callable[[], np.ndarray]:
    """A compiled call that gives the density on each day, as the baseline does."""
    if method == "Numba":
        values = np.array([MODEL.parameters()[name] for name in numba_baselines.NAMES])
        return functools.partial(
            numba_baselines.upwind, values, np.asarray(fj.cell_averages(MODEL, cells)), DAYS
        )
    leaves, structure = jax.tree.flatten(MODEL)

    def density(leaves: list) -> jax.Array:
        return fj.simulate(
            structure.unflatten(leaves),
            DAYS,
            method=method,
            cells=cells,
            tolerance=tolerance or 1e-10,
        ).density

    return functools.partial(jax.jit(density, compiler_options=COMPILER_OPTIONS), leaves)


def error(density: np.ndarray) -> float:
    """The largest relative error in s̄ over days and follicles, with s̄ taken from the cell averages."""
    centres = (np.arange(density.shape[-1]) + 0.5) / density.shape[-1]
    return float(
        np.abs(density @ centres / density.sum(axis=-1) / fj.simulate(MODEL, DAYS).s_bar - 1).max()
    )


def gradient() -> None:
    """Of the model's parameters, and of a whole initial density, which needs checkpoints."""

    def loss(model: fj.FollicleModel, initial: jax.Array | None) -> jax.Array:
        return (
            fj.simulate(model, DAYS, method="upwind", cells=2500, initial=initial).density ** 2
        ).mean()

    start = fj.cell_averages(MODEL, 2500) if sys.argv[1] == "density" else None
    assert all(
        np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.grad(loss, (0, 1))(MODEL, start))
    )


def main() -> None:
    calls = {
        (method, *rung): solver(method, *rung)
        for method, ladder in LADDERS.items()
        for rung in ladder
    }
    errors = {key: error(np.asarray(call())) for key, call in calls.items()}
    # Many calls in a row, so that the short ones are not timed from cold caches.
    repeats = {key: 1 if key[0] in ("Numba", "upwind") or key[1] > 1000 else 20 for key in calls}
    batches = [
        lambda key=key: [jax.block_until_ready(calls[key]()) for _ in range(repeats[key])]
        for key in calls
    ]
    times = {
        key: t / repeats[key]
        for key, t in zip(calls, race(*batches, rounds=7, warm_up=False), strict=True)
    }
    for cells in (2500, 10_000):
        base, ours = times["Numba", cells, None], times["upwind", cells, None]
        print(
            f"upwind, {cells} cells: Numba {base:.3f} s, follijax {ours:.3f} s, {base / ours:.2f}x"
        )
    goal = "Numba", 2500, None
    for method in ("muscl", "exact"):
        best = min(
            (key for key in calls if key[0] == method and errors[key] <= errors[goal]),
            key=times.get,
        )
        print(
            f"{best}: error {errors[best]:.1e} <= {errors[goal]:.1e} "
            f"in {times[best] * 1e3:.2f} ms, {times[goal] / times[best]:.0f}x"
        )
    for kind in ("parameters", "density"):
        print(
            "gradient of the {} at 2,500 cells: {:.0f} s with compiling, {:.0f} MB".format(
                kind, *process([sys.executable, "-m", __spec__.name, kind])
            )
        )

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axis = figure.subplots()
    for method, style in zip(LADDERS, ("ks--", "o-", "^-", "D-"), strict=True):
        of_method = [key for key in calls if key[0] == method]
        axis.loglog(
            [times[key] for key in of_method],
            [errors[key] for key in of_method],
            style,
            label=method,
            markersize=4,
        )
    axis.axhline(errors[goal], color="0.7", linewidth=0.8, zorder=0)
    axis.set(
        xlabel="seconds, once compiled",
        ylabel="largest relative error in s̄",
        title="cow419-wave1-density, 10 days",
    )
    axis.legend(frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs/images/density-work.png", dpi=150)


if __name__ == "__main__":
    gradient() if sys.argv[1:] else main()
