"""The multi-start search of one stage.

Every start descends roughly, the best few are polished, and a last, tight solve ranks them. Where
solves are costly, the field is first narrowed in rounds.
"""

import dataclasses

import numpy as np

from follijax.conventions import SIZE
from follijax.errors import ComputationError
from follijax.fitting.problem import Problem
from follijax.fitting.search.descent import run_descents, run_escalating
from follijax.fitting.search.outcome import Effort, Optimiser, Outcome
from follijax.fitting.search.predictions import predictions
from follijax.fitting.search.starts import draw_starts, first_scan
from follijax.fitting.search.valleys import starts_in_other_valleys
from follijax.fitting.settings import Settings
from follijax.fitting.space import Space, Vectors
from follijax.fitting.stages import Stage
from follijax.solvers.curves import solve_curves
from follijax.solvers.request import Request

UNDEFINED_ADVICE = (
    "Look for a logarithm of 0, a division by 0, or a root of a parameter that is 0, also in the "
    "branch of a jnp.where that is not taken."
)
SAME_OPTIMUM = 2e-3
"""Ends whose losses differ by less than this share count as one optimum."""

ROUGH = Effort(tolerance=1e-5, budget=60, newton_steps=50, least_gain=1e-3)
_FINE = Effort(tolerance=1e-8, budget=1000, newton_steps=300, least_gain=1e-5)
_LAST_DIGITS = Effort(tolerance=1e-10, budget=5000, newton_steps=8, least_gain=1e-12)
_TIGHT = Effort(tolerance=1e-10, budget=5000, with_information=True)
# Where solves are costly, the first ranks the starts, and the others replace those above.
_RANKING = Effort(tolerance=3e-3, budget=60)
_COSTLY_ROUGH = Effort(tolerance=1e-3, budget=60, newton_steps=25, least_gain=0.05)
_COSTLY_FINE = Effort(tolerance=1e-6, budget=1000, newton_steps=40, least_gain=1e-4)
_COSTLY_TIGHT = _TIGHT._replace(tolerance=1e-8)

# Each round's Gauss–Newton steps, and the share of all starts that then goes on. Diameters start
# near their optimum, since the first scans place each follicle. Hormones have several optima.
_ROUNDS_FOR_SIZES = ((0, 3 / 32),)
_ROUNDS_FOR_HORMONES = ((0, 1 / 2), (3, 1 / 4))
_POLISHED = 3
_FINALISTS = 8
_FINALISTS_ON_A_GRID = 2
_COARSE_CELLS = 48
_LATE_SCAN = 2.0  # In days.
_BEHIND_THE_BEST = 1.01  # The least loss of a start that was not finished, as a factor.
# The share of the starts that must run out of steps before all get more. Wild starts often do, so
# the later a step comes, the more it leaves to the best start alone.
_HELD_BACK_WHEN_ROUGH = 0.25
_HELD_BACK_WHEN_POLISHED = 0.5
_HELD_BACK_WHEN_RANKED = 0.9


@dataclasses.dataclass(frozen=True)
class SearchResult:
    """Every start's end, best first, from a separate solve at tight tolerance.

    The information is that of the named parameters, or of their logarithms.
    """

    stage: Stage
    space: Space
    ends: Outcome

    @property
    def best(self) -> Outcome:
        return self.ends.take(0)

    def with_unfinished(self, others: Outcome) -> "SearchResult":
        """Add the ends of starts that were given up.

        Their rough losses must not outrank the best.
        """
        losses = np.maximum(others.loss, _BEHIND_THE_BEST * self.best.loss)
        ends = self.ends.joined(others._replace(loss=losses))
        return SearchResult(self.stage, self.space, ends)


def search(
    problem: Problem, stage: Stage, values: Vectors, rng: np.random.Generator, optimiser: Optimiser
) -> SearchResult:
    """Search one stage, with all other parameters at these values."""
    settings = problem.settings
    space = problem.space_for(stage, values)
    searcher = Searcher(problem, stage, space, optimiser)
    count = settings.starts if space.free.any() else 1
    starts = draw_starts(problem, space, count, rng)

    starts_late = SIZE in stage.series and first_scan(problem) > _LATE_SCAN
    if starts_late and not problem.dependencies.event_count and count > 1:
        starts[1::2] = searcher.from_first_scan(starts[1::2], rng)

    if problem.is_costly and settings.gauss_newton and count > _FINALISTS:
        return searcher.in_rounds(starts)
    if stage.cells:  # A few starts on a coarse grid find the valley.
        coarse = stage._replace(cells=min(stage.cells, _COARSE_CELLS))
        ends = dataclasses.replace(searcher, stage=coarse).descend_roughly(starts[:_FINALISTS])
        return searcher.finish_leaders(ends, _FINALISTS_ON_A_GRID)
    ends = searcher.descend_roughly(starts)
    if problem.extra_steps:
        return searcher.finish_leaders(ends, _FINALISTS)
    return searcher.finish(ends.values, ends.loss)


@dataclasses.dataclass(frozen=True)
class Searcher:
    """The steps of which a search is made."""

    problem: Problem
    stage: Stage
    space: Space
    optimiser: Optimiser = None

    def in_rounds(self, starts: Vectors) -> SearchResult:
        """Narrow the field in rounds, so that only the most promising starts get a full descent."""
        field = max(len(starts), Settings.starts)
        rounds = _ROUNDS_FOR_SIZES if self.stage.series == (SIZE,) else _ROUNDS_FOR_HORMONES
        dropped = []
        for steps, share in rounds:
            ends = self._descend(starts, _RANKING._replace(newton_steps=steps))
            kept, others = ends.leaders_and_others(round(share * field))
            starts = kept.values
            dropped.append(others)

        ends = self._with_other_valleys(self.descend_roughly(starts))
        found = self.finish_leaders(ends, _POLISHED)
        for others in reversed(dropped):
            found = found.with_unfinished(others)
        return found

    def descend_roughly(self, starts: Vectors) -> Outcome:
        settings = self.problem.settings
        effort = _COSTLY_ROUGH if self.problem.is_costly else ROUGH
        if not settings.gauss_newton:
            effort = effort._replace(newton_steps=0)
        # Costly solves are not spent on Adam's short steps, unless the user has asked for some.
        is_default = self.optimiser is None and settings.steps == Settings.steps
        if not (self.problem.is_costly and is_default):
            effort = effort._replace(optax_steps=settings.steps)
        return self._escalating(starts, effort, share=_HELD_BACK_WHEN_ROUGH)

    def from_first_scan(self, starts: Vectors, rng: np.random.Generator) -> Vectors:
        """Return better starts for a wave that is first scanned long after its day 0.

        No guess at x(0) would lead to such data. So the wave is fitted as if it began at that
        scan, and each end's sizes are then followed back to day 0.
        """
        lead = first_scan(self.problem)
        late = self.problem.with_days(np.maximum(self.problem.days - lead, 0))
        late_starts = draw_starts(late, self.space, len(starts), rng)
        values = dataclasses.replace(self, problem=late).descend_roughly(late_starts).values

        curves = predictions(self.problem, self.stage, values, np.array([-lead]))
        first_sizes = curves[SIZE][:, 0]
        span = self.space.span["x0"]
        values[:, span] = np.where(self.space.free[span], first_sizes, values[:, span])
        has_failed = np.isnan(first_sizes).any(axis=1, keepdims=True)
        return np.where(has_failed, starts, values)

    def finish_leaders(self, ends: Outcome, count: int) -> SearchResult:
        """Where a tight solve is expensive, only the best few ends get one."""
        leaders, others = ends.leaders_and_others(count)
        return self.finish(leaders.values, leaders.loss).with_unfinished(others)

    def finish(self, values: Vectors, loss: np.ndarray) -> SearchResult:
        """Polish the best few, and then rank all.

        An optimiser exploits integration error, so its own losses are not reported.
        """
        values = values.copy()
        converged = True
        undefined = 0
        if self.problem.settings.gauss_newton:
            count = 1 if self.problem.is_costly else _POLISHED
            leaders = np.argsort(loss, kind="stable")[:count]
            polished = self._polish(values[leaders])
            values[leaders] = polished.values
            best = polished.take(polished.loss.argmin())
            converged = bool(best.converged)
            undefined = int(best.undefined)

        unscaled = dataclasses.replace(self, space=self.space.unscaled())
        effort = _COSTLY_TIGHT if self.problem.is_costly else _TIGHT
        ends = unscaled._escalating(values, effort, share=_HELD_BACK_WHEN_RANKED)
        if np.isinf(ends.loss).all():
            raise self._all_failed(values[0], ends)
        ends = ends._replace(
            converged=np.full(len(values), converged), undefined=ends.undefined + undefined
        )
        ranked, _ = ends.leaders_and_others(len(values))
        return SearchResult(self.stage, self.space, ranked)

    def _polish(self, values: Vectors) -> Outcome:
        problem = self.problem
        effort = _COSTLY_FINE if problem.is_costly or self.stage.cells else _FINE
        polished = self._escalating(values, effort, share=_HELD_BACK_WHEN_POLISHED)
        best = [polished.loss.argmin()]
        # Plain ODEs are cheap, and are compared with certified values.
        is_cheap = not (problem.follicles or problem.extra_steps)
        if is_cheap and polished.converged[best].all():
            polished.values[best] = self._descend(polished.values[best], _LAST_DIGITS).values
        return polished

    def _with_other_valleys(self, ends: Outcome) -> Outcome:
        """Let the ends in the best one's neighbouring valleys replace worse ones.

        If one of them wins, the second-best end is moved too, to confirm it.
        """
        origins, _ = ends.leaders_and_others(2)
        for origin in origins.values[np.isfinite(origins.loss)]:
            starts = starts_in_other_valleys(self.problem, self.stage, self.space, origin, _RANKING)
            if not len(starts):
                break
            others = self.descend_roughly(starts)
            has_won = others.loss.min() * (1 + SAME_OPTIMUM) < ends.loss.min()
            ends, _ = ends.joined(others).leaders_and_others(len(ends.loss))
            if not has_won:
                break
        return ends

    def _descend(self, starts: Vectors, effort: Effort) -> Outcome:
        return run_descents(
            self.problem, self.stage, self.space, starts, effort, optimiser=self.optimiser
        )

    def _escalating(self, starts: Vectors, effort: Effort, *, share: float) -> Outcome:
        return run_escalating(
            self.problem, self.stage, self.space, starts, effort, self.optimiser, share
        )

    def _all_failed(self, first: Vectors, ends: Outcome) -> ComputationError:
        problem = self.problem
        start = f"All starts of the {self.stage.name} fit of cow {problem.cow.label!r} failed"
        if ends.undefined.any():
            return ComputationError(f"{start}: the derivatives are NaN. {UNDEFINED_ADVICE}")
        advice = "Check the fixed values and the bounds."
        if ends.exhausted.any():
            advice = (
                f"Even {problem.solver} ran out of steps, so they may be too stiff, "
                "or oscillate too fast."
            )
        where = _where_it_fails(problem, first)
        return ComputationError(f"{start}: the equations could not be solved{where}. {advice}")


def _where_it_fails(problem: Problem, values: Vectors) -> str:
    tolerance = np.float64(_TIGHT.tolerance)
    request = Request(problem.days, tolerance, cells=problem.settings.cells, solver=problem.solver)
    _, status = solve_curves(problem.model_at(values), request)
    day = float(status.failure_day)
    if not np.isfinite(day):
        return " in few enough steps"
    return f" beyond day {problem.start_day + day:.4g} from the first start"
