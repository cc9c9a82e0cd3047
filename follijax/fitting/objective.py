"""The objective: how well any model follows one cow. `fit` minimises it, and so can any optimiser or sampler."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from follijax.conventions import ESTRADIOL, SIZE, series_name
from follijax.data.cow import Cow
from follijax.errors import require
from follijax.fitting.binding import bound_to, follicles_of
from follijax.fitting.bounds import space_of
from follijax.fitting.estimates import Score
from follijax.fitting.observations import grid_of, observations_of
from follijax.fitting.prior import penalty_of
from follijax.fitting.settings import ObjectiveOptions, settings_of
from follijax.fitting.space import Flags, Layout, Space, Vectors, decode
from follijax.models.arrays import Numbers, Scalar, as_float_array
from follijax.models.base import Model, check_values, follicle_count, specs, with_fields
from follijax.models.presets import preset
from follijax.solvers.odes.equations import series_of
from follijax.solvers.odes.undeclared import watched_for_surprises
from follijax.solvers.odes.wiring import wiring_of
from follijax.solvers.request import Mode, Request, checked_mode, checked_tolerance

BySeries = dict[str, Float[Array, " row"]]
Vector = Float[Array, " free"]
SMALLEST_RMSD = 1e-9  # below the solver's own error; keeps the logarithm finite on noise-free data
_INSIDE = 1e-9  # of a range; a value on its bound has no finite place in the vector


@functools.cache
def _default_model() -> Model:
    with jax.ensure_compile_time_eval():  # the first objective may be made inside a trace
        return preset("cow419-wave1")


class Objective:
    """Residuals and likelihoods of models for one cow, and the map between a model and an unconstrained vector.

    `model` is `CompetingFollicles` by default. The other options are those of `fit`, and `free` may also name a
    field that holds further arrays, such as a network. `derivatives` and `tolerance` are as in `simulate`.
    All methods work under jit, vmap and grad. Where a model cannot be solved, its residuals are NaN.

    Attributes:
        model: the given one with the cow's follicles, events and inputs. Its day 0 is her `start_day`.
        rows: the observations that count, each with `day`, `series`, `follicle`, `value` and `below_limit`.
        series: the names of the series that both she and the model have.
    """

    def __init__(
        self,
        cow: Cow,
        model: Model | None = None,
        *,
        derivatives: Mode = "auto",
        tolerance: float = 1e-8,
        **options: Unpack[ObjectiveOptions],
    ) -> None:
        require(isinstance(cow, Cow), "A fit takes one cow, such as fj.read(path)[name]. For a herd, use fit_herd.")
        template = _default_model() if model is None else model
        check_values(template)
        settings = settings_of(**options)
        others = {field.name for field in dataclasses.fields(template) if "follijax" not in field.metadata}
        self.free_arrays = [name for name in settings.free if name in others]
        self.settings = dataclasses.replace(settings, free=[name for name in settings.free if name not in others])
        self.derivatives, self.tolerance = checked_mode(derivatives), checked_tolerance(tolerance)

        self.cow = cow.between(settings.from_day, settings.to_day)
        self.follicles = follicles_of(self.cow, model, settings)
        observable = wiring_of(bound_to(cow, template, len(self.follicles), 0, settings)).series
        rows = [
            row for row in observations_of(self.cow, observable, settings.detection_limit) if settings.spans(row.day)
        ]
        measured = {row.series for row in rows if not row.below_limit}
        self.series = tuple(sorted(measured, key=lambda name: (name != SIZE, name != ESTRADIOL, name)))
        require(self.series, self._nothing_to_fit(cow, template, list(observable)))
        self.rows = [row for row in rows if row.series in measured]
        earliest = min([row.day for row in self.cow.measurements] + [row.day for row in self.rows])
        self.start_day = earliest if settings.from_day is None else settings.from_day
        require(
            max(row.day for row in self.rows) > self.start_day,
            f"All of cow {cow.label!r}'s measurements are from one day.",
        )
        self.model = bound_to(self.cow, template, len(self.follicles), self.start_day, settings)
        self.grid = grid_of(self.rows, self.follicles, self.start_day)

    def residuals(self, model: Model) -> BySeries:
        """Model minus data, for each series in the order of `rows`. Below a limit, only the model's excess counts."""
        return self._by_row({name: self.grid.series[name].residuals(own) for name, own in self._on_grid(model).items()})

    def predictions(self, model: Model) -> BySeries:
        """The model's values, for each series in the order of `rows`."""
        return self._by_row(self._on_grid(model))

    def loss(self, model: Model) -> Scalar:
        """What a joint `fit` minimises: the RMSD of one series, or the geometric mean of several, by their points.

        A model with priors, as `LifeCycle` is, has it multiplied by exp(−`log_prior` / points).
        """
        points, residuals = {name: self.grid.count(name) for name in self.series}, self.residuals(model)
        logs = (n / 2 * jnp.log(jnp.sum(residuals[name] ** 2) / n + SMALLEST_RMSD**2) for name, n in points.items())
        return jnp.exp((sum(logs) - self.log_prior(model)) / sum(points.values()))

    def log_prior(self, model: Model) -> Scalar:
        """Of the logarithms of those parameters for which a built-in model has a prior, up to a constant; else 0."""
        penalty = penalty_of(self._space, self.largest_diameter)
        values = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(getattr(model, field)) for field in specs(self.model))])
        return -penalty.at(jnp.log(jnp.where(penalty.precision > 0, values, 1)))

    def log_likelihood(self, model: Model, noise: Mapping[str, ArrayLike] | None = None) -> Scalar:
        """For normal errors, with the standard deviations in `noise`, by series; else each series' RMSD.

        A value below a limit counts with the probability of lying there. A model that cannot be solved gets −inf.
        """
        given = {series_name(name): value for name, value in (noise or {}).items()}
        require(
            set(given) <= set(self.series), f"noise takes the series {', '.join(self.series)}, not {', '.join(given)}."
        )
        total = jnp.zeros(())
        for name, predicted in self._on_grid(model).items():
            readings = self.grid.series[name]
            variance = jnp.sum(readings.residuals(predicted) ** 2) / self.grid.count(name) + SMALLEST_RMSD**2
            deviation = given[name] if name in given else jnp.sqrt(variance)
            standard = (readings.value - predicted) / deviation
            total += jnp.sum(jax.scipy.stats.norm.logpdf(standard[readings.measured]) - jnp.log(deviation))
            total += jnp.sum(jax.scipy.stats.norm.logcdf(standard[readings.unseen]))
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def scores(self, model: Model) -> dict[str, Score]:
        """The RMSD and R of each series, over its measured points. This alone needs a concrete model."""
        pairs = {name: (np.asarray(own), self.grid.series[name]) for name, own in self._solved(model).items()}
        return {name: Score.of(own[data.measured], data.value[data.measured]) for name, (own, data) in pairs.items()}

    @property
    def names(self) -> list[str]:
        """The free parameters, which come first in the vector, in this order."""
        return [self._space.layout.names[k] for k in np.flatnonzero(self._space.free)]

    def to_vector(self, model: Model) -> Vector:
        """The inverse of `to_model`, for a concrete model. Values outside their bounds are brought just inside."""
        space, values = self._space, self._checked(model).parameters()
        limits, free = space.limits(), space.free
        coordinates = space.encode(np.array([values[name] for name in space.layout.names]))
        share = np.clip((coordinates - limits.lower)[free] / (limits.upper - limits.lower)[free], _INSIDE, 1 - _INSIDE)
        return jnp.concatenate([np.log(share / (1 - share)), ravel_pytree(self._arrays_in(model))[0]])

    def to_model(self, vector: Numbers) -> Model:
        """Any vector gives a model within the bounds."""
        arrays, unravel = ravel_pytree(self._arrays_in(self.model))
        own, rest = jnp.split(self._checked_vector(vector, len(arrays)), [len(self.names)])
        given = {name: getattr(self.model, name) for name in self.free_arrays}
        return with_fields(
            self.model, self._space.layout.fields_of(self._values(own)) | eqx.combine(unravel(rest), given)
        )

    def log_jacobian(self, vector: Numbers) -> Scalar:
        """log |∂parameters/∂vector|. Add it to a log prior on the parameters, to sample in the vector."""
        own = jnp.asarray(vector)[: len(self.names)]
        # Each value depends on its own entry and on those of earlier scales alone, so the matrix is triangular.
        return jnp.sum(jnp.log(jnp.diag(jax.jacfwd(lambda own: self._values(own)[self._space.free])(own))))

    def space_in(self, layout: Layout, typical: Vectors, real: Flags) -> Space:
        """The bounds, in a layout that may have empty follicles, whose entries are not `real`."""
        wiring = wiring_of(self.model)
        calibrated = (*self.series, *([] if SIZE in wiring.series else [SIZE]))  # SIZE is also the default of `fit`
        felt = wiring.sources_of(self.series)
        fitted = [field for field, spec in specs(self.model).items() if spec.fit in calibrated and field in felt]
        return space_of(layout, typical, real, fitted, self.settings, self.largest_diameter)

    @property
    def largest_diameter(self) -> float:
        return max((row.value for row in self.rows if row.series == SIZE and not row.below_limit), default=0)

    def __repr__(self) -> str:
        return (
            f"Objective({type(self.model).__name__} for {self.cow.label!r}: "
            f"{', '.join(self.series)}; {len(self.names)} free parameters)"
        )

    @functools.cached_property
    def _space(self) -> Space:
        typical = np.array(list(self.model.parameters().values()))
        return self.space_in(Layout(self.model), typical, np.ones(len(typical), bool))

    def _values(self, own: Vector) -> Float[Array, " parameter"]:
        limits = jax.tree.map(lambda array: array[None], self._space.limits())
        share = jnp.zeros(limits.lower.shape).at[0, np.flatnonzero(self._space.free)].set(jax.nn.sigmoid(own))
        return decode(self._space.layout, limits.lower + share * (limits.upper - limits.lower), limits)[0]

    def _arrays_in(self, model: Model) -> dict[str, object]:
        return {name: eqx.filter(getattr(model, name), eqx.is_inexact_array) for name in self.free_arrays}

    def _checked_vector(self, given: Numbers, further: int) -> Vector:
        vector, length = as_float_array(given), len(self.names) + further
        require(vector.shape == (length,), f"The vector has {length} entries, not the shape {vector.shape}.")
        return vector

    def _checked(self, model: Model) -> Model:
        require(isinstance(model, Model), "The objective takes a model. Make one from a vector with to_model.")
        count = follicle_count(model)
        require(
            count == len(self.follicles),
            f"The model has {count} follicles, and the cow {len(self.follicles)}. "
            "Start from the objective's own .model.",
        )
        return model

    def _on_grid(self, model: Model) -> dict[str, Float[Array, "day column"]]:
        return self._solved(watched_for_surprises(self._checked(model), self.grid.days))

    def _solved(self, model: Model) -> dict[str, Float[Array, "day column"]]:
        from follijax.solvers.methods import solve_curves  # a stored fitting program does not need diffrax

        request = Request(jnp.asarray(self.grid.days), self.tolerance)
        curves, health = solve_curves(self._checked(model), request, series_of, self.derivatives)
        solved = jnp.isinf(health.failure_day)
        return {name: jnp.where(solved, curves[name], jnp.nan).reshape(len(self.grid.days), -1) for name in self.series}

    def _by_row(self, on_grid: dict[str, Float[Array, "day column"]]) -> BySeries:
        def cells(name: str) -> tuple[np.ndarray, np.ndarray]:
            rows = [row for row in self.rows if row.series == name]
            columns = [self.follicles.index(row.follicle) if row.follicle else 0 for row in rows]
            return np.searchsorted(self.grid.days, [row.day - self.start_day for row in rows]), np.array(columns)

        return {name: values[cells(name)] for name, values in on_grid.items()}

    def _nothing_to_fit(self, whole: Cow, model: Model, observable: list[str]) -> str:
        if not any(row.is_measured for row in self.cow.measurements) and (self.cow != whole or not whole.series):
            return f"Cow {whole.label!r} has no measurements{'' if self.cow == whole else ' between --from and --to'}."
        return (
            f"{type(model).__name__} gives {', '.join(observable)}, "
            f"and cow {whole.label!r} has no measurements of that."
        )
