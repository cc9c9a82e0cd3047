"""One solve for the command line, with its files and its summary."""

import math
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from follijax.cli.models import NamedModel
from follijax.display import listed
from follijax.files import atomic, write_text
from follijax.solvers.methods import DEFAULT_CELLS
from follijax.solvers.odes.undeclared import about_values, warn_of
from follijax.solvers.request import days_until
from follijax.solvers.simulate import describe_exit, quietly_simulate
from follijax.solvers.trajectory import Trajectory


class SimulationRun:
    def __init__(
        self,
        named: NamedModel,
        last_day: float | None,
        step: float,
        method: str | None,
        cells: int | None,
        solver: str | None,
    ) -> None:
        self._model = named.model
        self._title = named.title
        self._days = days_until(named.last_day if last_day is None else last_day, step)
        self._wave = quietly_simulate(
            self._model, self._days, method=method, cells=cells, solver=solver
        )
        # A plain ODE may have a variable of that name, which the attribute would give.
        self._has_density = vars(self._wave)["density"] is not None
        warn_of(about_values(self._model, self._days[-1]))

    def write_numbers(self, out: Path) -> None:
        wave = self._wave
        write_text(out / "trajectory.csv", wave.table().to_csv(index=False))
        if self._has_density:
            with atomic(out / "density.npz") as partial, partial.open("wb") as file:
                np.savez(
                    file,
                    day=self._days,
                    edges=np.asarray(wave.edges),
                    density=np.asarray(wave.density),
                )

    def write_pictures(self, out: Path) -> None:
        from follijax.report import model_figures, style  # Matplotlib is slow to import.

        title = f"{self._title}, simulated"
        style.write_png(out / "trajectory.png", model_figures.plot_trajectory(self._wave, title))
        if self._has_density:
            figure = model_figures.plot_density(self._wave, f"{title} by {self._wave.method}")
            style.write_png(out / "density.png", figure)

    def limits(self) -> Iterator[str]:
        """Yield where the result departs from the model."""
        wave = self._wave
        if not (isinstance(wave, Trajectory) and self._model.structured_by):
            return
        if wave.closure:
            yield f"Note: {wave.closure}"
        if wave.exit_day is not None and math.isfinite(wave.exit_day):
            if wave.lost is None:  # The moment ODEs cannot say how much left.
                wave = quietly_simulate(self._model, wave.days[-1:], cells=DEFAULT_CELLS)
            assert isinstance(wave, Trajectory)
            yield f"Warning: {describe_exit(wave)}"

    def lines(self) -> Iterator[str]:
        wave = self._wave
        yield repr(wave)
        if isinstance(wave, Trajectory):
            for name, log in jax.device_get(wave.trigger_days).items():
                fired = np.sort(log[np.isfinite(log)])
                days = listed(f"{day:.4g}" for day in fired)
                yield f"{name} fired on day(s): {days or 'none'}."
        elif math.isfinite(day := float(wave.ovulation_day)):
            yield (
                "The integral of the summed maturity passes the ovulation "
                f"threshold on day {day:.3f}."
            )
        else:
            yield "The integral of the summed maturity stays under the ovulation threshold."
