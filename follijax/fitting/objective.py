"""`Objective`: how well a model follows one cow, for any optimiser or sampler."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from follijax.conventions import MATURITY, series_name
from follijax.data.cow import Cow
from follijax.errors import require
from follijax.fitting.coverage import about_doses
from follijax.fitting.estimates import Score
from follijax.fitting.likelihood import (
    as_rows,
    estimate_noise,
    loss_of,
    row_terms,
    standard_deviation,
)
from follijax.fitting.problem import Problem
from follijax.fitting.settings import LEAST_SQUARES, FitOptions, Settings
from follijax.fitting.space import constrain, unconstrain
from follijax.models.arrays import Numbers, Scalar, as_float_array
from follijax.models.base import Model, follicle_count, specs, with_fields
from follijax.solvers.curves import solve_curves
from follijax.solvers.odes.undeclared import warn_of, watched_for_surprises
from follijax.solvers.request import Mode, Request, checked_mode, checked_tolerance

BySeries = dict[str, Float[Array, " row"]]
Vector = Float[Array, " free"]
# A value on its bound has no finite place in the vector, so it is moved in by this share.
_INSIDE = 1e-9


class Objective:
    """Residuals and likelihoods for one cow, and a map from models to unconstrained vectors.

    All methods work under `jit`, `vmap` and `grad`. Where a model cannot be solved, its residuals
    are NaN.

    Args:
        cow: the record to compare with.
        model: the model to shape to her. By default it is `CompetingFollicles`.
        derivatives: "auto", "forward" or "reverse", as in `simulate`.
        tolerance: the solver's error per step.
        **options: those of `fit`, such as `fix`, `bounds`, `noise` and `priors`. Here `free` may
            also name a field that holds further arrays, such as a neural network.

    Attributes:
        model: the given model with the cow's follicles, events and inputs. Its day 0 is
            `start_day`.
        rows: the observations that count, each with `day`, `series`, `follicle`, `value` and
            `below_limit`.
        series: the names of the series that both the cow and the model have.

    Raises:
        InputError: if the cow has nothing that the model predicts, or an option is wrong.

    Examples:
        >>> objective = fj.Objective(fj.read("simulated-cow")["simulated-cow"])
        >>> vector = objective.to_vector(objective.model)
        >>> gradient = jax.grad(lambda vector: objective.loss(objective.to_model(vector)))(vector)
    """

    def __init__(
        self,
        cow: Cow,
        model: Model | None = None,
        *,
        derivatives: Mode = "auto",
        tolerance: float = 1e-8,
        **options: Unpack[FitOptions],
    ) -> None:
        settings = Settings.of(**options)
        self.free_arrays = free_arrays(model, settings)
        free_parameters = [name for name in settings.free if name not in self.free_arrays]
        self.settings = dataclasses.replace(settings, free=free_parameters)
        self.derivatives = checked_mode(derivatives)
        self.tolerance = checked_tolerance(tolerance)
        problem = Problem(cow, model, self.settings, padded=False)
        self._problem = problem
        problem.require_several_days()
        self.cow = problem.cow
        self.model = problem.model
        self.follicles = problem.follicles
        self.rows = problem.rows
        self.series = problem.series
        self.start_day = problem.start_day
        warn_of(about_doses(problem))

    def residuals(self, model: Model) -> BySeries:
        """Return model minus data, for each series in the order of `rows`.

        For a value below its detection limit, only the model's excess over the limit counts.
        """
        readings = self._problem.readings
        curves = self._on_grid(model)
        return self._by_row({name: readings[name].residuals(curves[name]) for name in curves})

    def predictions(self, model: Model) -> BySeries:
        """Return the model's values, for each series in the order of `rows`."""
        return self._by_row(self._on_grid(model))

    def loss(self, model: Model) -> Scalar:
        """Return what a joint `fit` minimises.

        By default that is the RMSD of one series, or the geometric mean of several, weighted by
        their points. In general it is exp(−(log-likelihood + log prior) / points), up to a constant
        factor. Here a log-normal prior counts as a density of the parameter's logarithm.
        """
        of_data = self._negative_log_likelihood(model, {}, exact_censoring=False)
        return loss_of(of_data + self._penalty(model), self._points)

    def log_prior(self, model: Model) -> Scalar:
        """Return the priors' log density over the parameters, up to a constant.

        Without any it is 0.

        To sample in the vector, add `log_jacobian`.
        """
        prior = self._problem.space.prior
        if prior is None:
            return jnp.zeros(())
        # The density of a logarithm is that of the parameter, times the parameter.
        log_normal = self._parameters(model)[np.flatnonzero(prior.is_log & prior.exist)]
        return -self._penalty(model) - jnp.sum(jnp.log(log_normal))

    def log_likelihood(self, model: Model, noise: Mapping[str, Numbers] | None = None) -> Scalar:
        """Return the log-likelihood.

        A value below a limit counts with the probability of lying there.

        Args:
            model: a model with the objective's follicles.
            noise: the size of the noise, by series. It is a standard deviation for additive noise,
                a coefficient of variation for proportional noise, and the pair of both for combined
                noise. For a series that is left out, it is estimated from the residuals.

        Returns:
            A number, which is −inf for a model that cannot be solved.
        """
        given = {series_name(name): as_float_array(value) for name, value in (noise or {}).items()}
        known = ", ".join(self.series)
        require(
            set(given) <= set(self.series),
            f"noise takes the series {known}, not {', '.join(given)}.",
        )
        total = self._negative_log_likelihood(model, given, exact_censoring=True)
        total += self._points * math.log(2 * math.pi) / 2
        return jnp.where(jnp.isnan(total), -jnp.inf, -total)

    def scores(self, model: Model) -> dict[str, Score]:
        """Return the RMSD and R of each series, over its measured points.

        This needs a concrete model.
        """
        scores = {}
        for name, curve in self._solved(model).items():
            data = self._problem.readings[name]
            scores[name] = Score.of(np.asarray(curve)[data.measured], data.value[data.measured])
        return scores

    @property
    def names(self) -> list[str]:
        """The free parameters, which come first in the vector, in this order."""
        space = self._problem.space
        return [space.names[k] for k in np.flatnonzero(space.free)]

    def to_vector(self, model: Model) -> Vector:
        """Return the inverse of `to_model`, for a concrete model.

        Values outside their bounds move just inside.
        """
        space = self._problem.space
        lower, upper = self._box()
        values = self._problem.vector_of(self._checked(model).parameters())
        coordinates = space.coordinates(space.ratios(values))[space.free]
        width = upper - lower
        margin = _INSIDE * np.where(np.isfinite(width), width, 1)
        inside = np.clip(coordinates, lower + margin, upper - margin)
        arrays, _ = ravel_pytree(self._arrays_in(model))
        return jnp.concatenate([unconstrain(inside, lower, upper), arrays])

    @property
    def _points(self) -> int:
        return sum(map(self._problem.count, self.series))

    def to_model(self, vector: Numbers) -> Model:
        """Return the model at a vector. Any vector gives a model within the bounds."""
        arrays, unravel = ravel_pytree(self._arrays_in(self.model))
        vector = as_float_array(vector)
        length = len(self.names) + len(arrays)
        require(
            vector.shape == (length,),
            f"The vector has {length} entries, not the shape {vector.shape}.",
        )
        parameters, rest = jnp.split(vector, [len(self.names)])
        given = {name: getattr(self.model, name) for name in self.free_arrays}
        fields = self._problem.space.fields_of(self._values(parameters))
        return with_fields(self.model, fields | eqx.combine(unravel(rest), given))

    def log_jacobian(self, vector: Numbers) -> Scalar:
        """Return log |∂parameters/∂vector|.

        Add it to a log prior on the parameters, to sample in the vector.
        """
        free = self._problem.space.free
        point = jnp.asarray(vector)[: len(self.names)]
        jacobian = jax.jacfwd(self._values)(point)[free]
        # Each value depends only on its own entry and on those of earlier scales, so the matrix is
        # triangular.
        return jnp.sum(jnp.log(jnp.diag(jacobian)))

    def __repr__(self) -> str:
        return (
            f"Objective({type(self.model).__name__} for {self.cow.label!r}: "
            f"{', '.join(self.series)}; {len(self.names)} free parameters)"
        )

    def _negative_log_likelihood(
        self, model: Model, given: Mapping[str, Array], exact_censoring: bool
    ) -> Scalar:
        total = jnp.zeros(())
        for name, on_grid in self._on_grid(model).items():
            kind = self._problem.noise_of(name)
            readings = self._problem.readings[name].rows()
            predicted = as_rows(on_grid)
            if name in given:
                noise = _as_pair(name, kind, given[name])
            else:
                noise = estimate_noise(kind, readings, predicted)
            kind = "additive" if exact_censoring and kind == LEAST_SQUARES else kind
            deviation = standard_deviation(noise, predicted)
            total += jnp.sum(row_terms(kind, readings, predicted, deviation).value)
        return total

    def _parameters(self, model: Model) -> Float[Array, " parameter"]:
        fields = [jnp.ravel(getattr(model, field)) for field in specs(self.model)]
        return jnp.concatenate([jnp.zeros(0), *fields])

    def _penalty(self, model: Model) -> Scalar:
        return jnp.sum(self._problem.space.prior_residuals(self._parameters(model)) ** 2) / 2

    def _box(self) -> tuple[Vector, Vector]:
        """Return the bounds on the free coordinates."""
        space = self._problem.space
        lower = space.coordinates(space.lower)
        upper = space.coordinates(space.upper)
        return lower[space.free], upper[space.free]

    def _values(self, parameters: Vector) -> Float[Array, " parameter"]:
        space = self._problem.space
        within = constrain(parameters, *self._box())
        coordinates = jnp.zeros(len(space.names)).at[np.flatnonzero(space.free)].set(within)
        return space.decode(coordinates)

    def _arrays_in(self, model: Model) -> dict[str, object]:
        return {
            name: eqx.filter(getattr(model, name), eqx.is_inexact_array)
            for name in self.free_arrays
        }

    def _checked(self, model: Model) -> Model:
        require(
            isinstance(model, Model),
            "The objective takes a model. Make one from a vector with to_model.",
        )
        count = follicle_count(model)
        require(
            count == len(self.follicles),
            f"The model has {count} follicles, and the cow {len(self.follicles)}. "
            "Start from the objective's own .model.",
        )
        return model

    def _on_grid(self, model: Model) -> dict[str, Float[Array, "day column"]]:
        return self._solved(watched_for_surprises(self._checked(model), self._problem.days))

    def _solved(self, model: Model) -> dict[str, Float[Array, "day column"]]:
        days = self._problem.days
        settings = self.settings
        request = Request(
            days=jnp.asarray(days),
            tolerance=self.tolerance,
            cells=settings.cells,
            derivatives=self.derivatives,
            solver=settings.solver,
        )
        curves, health = solve_curves(self._checked(model), request, self._problem.binning)
        # A product makes the gradient NaN too.
        factor = jnp.where(jnp.isinf(health.failure_day), 1, jnp.nan)
        return {name: (factor * curves[name]).reshape(len(days), -1) for name in self.series}

    def _by_row(self, on_grid: dict[str, Float[Array, "day column"]]) -> BySeries:
        return {name: values[self._cells_of(name)] for name, values in on_grid.items()}

    def _cells_of(self, series: str) -> tuple[np.ndarray, ...]:
        """Return the day and the column of each of a series' rows."""
        if series == MATURITY:
            return np.nonzero(self._problem.readings[series].measured)
        rows = [row for row in self.rows if row.series == series]
        days = [row.day - self.start_day for row in rows]
        columns = [self.follicles.index(row.follicle) if row.follicle else 0 for row in rows]
        return np.searchsorted(self._problem.days, days), np.array(columns)


def free_arrays(model: Model | None, settings: Settings) -> list[str]:
    """Return the names in `free` that are fields of the model, but not parameters."""
    fields = dataclasses.fields(model) if isinstance(model, Model) else ()
    others = {field.name for field in fields if "follijax" not in field.metadata}
    return [name for name in settings.free if name in others]


def _as_pair(series: str, kind: str, given: Array) -> Float[Array, "2"]:
    if kind == "combined":
        require(
            given.shape == (2,), f"The combined noise of {series} is a standard deviation and a CV."
        )
        return given
    require(given.size == 1, f"The noise of {series} must be one number.")
    return given.reshape(()) * jnp.array([0.0, 1.0] if kind == "proportional" else [1.0, 0.0])
