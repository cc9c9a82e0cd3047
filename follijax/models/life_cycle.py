"""The life cycle of follicles.

This project's own extension, within the paper's framework; it is not in the paper.
"""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from follijax.conventions import E2, ESTRADIOL, PROGESTERONE
from follijax.models.arrays import PerFollicle, Scalar
from follijax.models.estradiol import CLEARANCE, PRODUCTION, estradiol_balance
from follijax.models.follicles import FollicleModel
from follijax.models.hill import inhibiting, stimulating
from follijax.models.inputs import Input
from follijax.models.parameters import DAY, Parameter, Search, parameter
from follijax.models.state import State

_STEEPNESS = 16  # of every switch by maturity
_SUPPRESSES_UNTIL = 0.4  # s̄
_ATRETIC_FROM = 0.5  # s̄, which a follicle that starts at 0.1 reaches after its lifespan
_SECRETES_UNTIL = 0.6  # s̄
_SUPPRESSION = 1.4
_HASTENING = 2.0  # a fully suppressed follicle matures three times as fast
_TAPER = 0.2  # of the dominance size; regression slows below it, so that sizes stay positive
_LUTEUM = "corpus_luteum"
_LUTEUM_LOGIT = -4.0  # on day 0
_LUTEOLYSIS = 1.41  # per day: the clearance of progesterone in Stötzel et al. (2012)


class _Race(NamedTuple):
    """`weight` is (x/θ)³, and `total` that plus the suppression by all others."""

    weight: PerFollicle
    total: PerFollicle

    @property
    def freedom(self) -> PerFollicle:
        """1 − u."""
        return self.weight / self.total


class LifeCycle(FollicleModel):
    """Follicles that enter, compete, mature, regress, and leave at ovulation or ablation.

    With H⁺ and H⁻ the Hill functions, θ the `dominance_size`, v the `vigour` and w = (x/θ)³:

        uᵢ = Pᵢ / (Pᵢ + wᵢ),    Pᵢ = 1.4 Σ_{j≠i} wⱼ H⁺(xⱼ; θ, 6) H⁻(s̄ⱼ; 0.4, 16)
        Γᵢ = vᵢ growth_rate (1 − uᵢ) H⁻(s̄ᵢ; plateau, 16) / xᵢ
             − regression_rate H⁺(s̄ᵢ; 0.5, 16) / (xᵢ + 0.2 θ)
        gᵢ = ln 1.8 (1 + 2uᵢ) (1 − m) / (vᵢ² lifespan)

    A large, young follicle suppresses smaller ones, which then stop growing and age sooner. Healthy
    follicles make estradiol as far as progesterone lets them. That is the cow's own where her sheet
    has it, and else a corpus luteum that rises and falls on fitted days. Time is in days, sizes in
    mm, estradiol in pg/ml and progesterone in ng/ml.

    Args:
        x0: each follicle's diameter when it enters.
        s0: each follicle's maturity when it enters.
        growth_rate: the growth of an unsuppressed follicle, in mm a day.
        regression_rate: the loss of an atretic follicle, in mm a day.
        lifespan: the days until an unsuppressed follicle regresses.
        plateau: the relative maturity at which growth ends.
        dominance_size: the diameter from which a follicle suppresses others.
        vigour: each follicle's relative strength.
        ovulates: 1 for each follicle that leaves by ovulation.
        e2_0: estradiol on day 0.
        e2_base: estradiol without follicles.
        e2_output: estradiol from a follicle of the dominance size.
        luteal_rise: the day on which the corpus luteum is half grown.
        luteolysis_day: the day from which it regresses.
        p4_half: the progesterone that halves the output of estradiol.
        surge_lead: how many days before its ovulation a follicle stops secreting.
        progesterone: the measured series, which replaces the corpus luteum.

    Raises:
        InputError: if a parameter lies outside its domain.

    Examples:
        >>> cycle = fj.simulate(fj.preset("heifer-cycle"), [7.0])
        >>> round(float(cycle.x.max()))
        16
    """

    x0: Parameter[PerFollicle] = parameter(
        default=(4.0,), per_follicle=True, units="mm", meaning="diameter at entry"
    )
    s0: Parameter[PerFollicle] = parameter(
        default=0.4,
        per_follicle=True,
        units="mm",
        fit=None,
        below="x0",
        search=Search(starts=(0.02, 0.3)),
        meaning="maturity at entry",
    )
    growth_rate: Parameter[Scalar] = parameter(
        default=1.6,
        units="mm/day",
        search=Search(starts=(0.08, 0.14), follows_size=True),
        meaning="growth of a young follicle that nothing suppresses",
    )
    regression_rate: Parameter[Scalar] = parameter(
        default=1.3,
        units="mm/day",
        search=Search(starts=(0.06, 0.1), prior=(0.08, 0.7), follows_size=True),
        meaning="loss of an atretic follicle",
    )
    lifespan: Parameter[Scalar] = parameter(
        default=9.0,
        units="day",
        search=Search(starts=(6.5, 12.0), prior=(9.0, 0.4)),
        meaning="time from entry to atresia, if nothing suppresses the follicle",
    )
    plateau: Parameter[Scalar] = parameter(
        default=0.45,
        search=Search(starts=(0.33, 0.55), limits=(0.15, 0.6), prior=(0.45, 0.2)),
        meaning="relative maturity at which growth ends",
    )
    dominance_size: Parameter[Scalar] = parameter(
        default=8.3,
        units="mm",
        search=Search(starts=(0.42, 0.62), prior=(0.53, 0.5), follows_size=True),
        meaning="diameter from which a follicle suppresses others",
    )
    vigour: Parameter[PerFollicle] = parameter(
        default=1.0,
        per_follicle=True,
        search=Search(starts=(0.96, 1.04), prior=(1.0, 0.1)),
        meaning="how much faster than a typical one the follicle grows; it also lives longer",
    )
    ovulates: Parameter[PerFollicle] = parameter(
        0.0,
        2.0,
        default=1.0,
        per_follicle=True,
        closed=True,
        fit=None,
        meaning="1 if its removal is an ovulation, and 0 if an ablation",
    )
    e2_0: Parameter[Scalar] = parameter(
        default=0.8,
        closed=True,
        fit=ESTRADIOL,
        units="pg/ml",
        search=Search(log=False, unit=ESTRADIOL),
        meaning="initial estradiol",
    )
    e2_base: Parameter[Scalar] = parameter(
        default=0.6,
        closed=True,
        fit=ESTRADIOL,
        units="pg/ml",
        search=Search(log=False, unit=ESTRADIOL, starts=(0.1, 1.0)),
        meaning="estradiol without any follicle",
    )
    e2_output: Parameter[Scalar] = parameter(
        default=2.0,
        fit=ESTRADIOL,
        units="pg/ml",
        search=Search(starts=(0.5, 6.0)),
        meaning="estradiol from one follicle of the dominance size",
    )
    luteal_rise: Parameter[Scalar] = parameter(
        default=3.0,
        fit=ESTRADIOL,
        units="day",
        search=Search(starts=(1.5, 8.0), limits=(0.2, 100.0), prior=(4.0, 1.0)),
        meaning="days from the start until the corpus luteum halves the output of estradiol",
    )
    luteolysis_day: Parameter[Scalar] = parameter(
        default=17.0,
        closed=True,
        fit=ESTRADIOL,
        units="day",
        search=Search(log=False, unit=DAY),
        meaning="days from the start until the corpus luteum regresses",
    )
    p4_half: Parameter[Scalar] = parameter(
        default=1.0,
        fit=ESTRADIOL,
        units="ng/ml",
        search=Search(starts=(0.3, 4.0), prior=(1.0, 1.5)),
        meaning="progesterone that halves the output of estradiol",
    )
    surge_lead: Parameter[Scalar] = parameter(
        default=1.0,
        fit=ESTRADIOL,
        units="day",
        search=Search(starts=(0.5, 3.0), prior=(1.0, 0.5)),
        meaning="days by which a follicle's estradiol ends before it ovulates",
    )
    progesterone: Input = eqx.field(
        default_factory=lambda: Input.from_sheet(PROGESTERONE, optional=True)
    )

    ignores_empty_follicles: ClassVar[bool] = True
    takes_events_from_scans: ClassVar[bool] = True
    valleys: ClassVar[dict[str, tuple[float, ...]]] = {"plateau": (0.42, 0.6)}
    """Growth can end well before atresia, or run into it. A fit tries both."""

    def jump_days(self) -> tuple[ArrayLike, ...]:
        if self.progesterone.is_empty:
            return (self._surge_days(), self.luteolysis_day)
        return (self._surge_days(),)

    def maturation(self, t: Scalar, state: State) -> tuple[PerFollicle, PerFollicle]:
        hastening = 1 + _HASTENING * (1 - self._race(state).freedom)
        # The share of immature cells falls from 0.9 to its value at atresia within one lifespan.
        decay_in_a_life = math.log(0.9 / (1 - _ATRETIC_FROM))
        speed = decay_in_a_life * hastening / (self.lifespan * self.vigour**2)
        return speed, -speed

    def growth(self, t: Scalar, state: State) -> tuple[PerFollicle]:
        # (1 − u) / x, with one x cancelled, so that it is finite as a follicle vanishes.
        free_per_mm = state.x**2 / (self.dominance_size**3 * self._race(state).total)
        gain = (
            self.vigour
            * self.growth_rate
            * free_per_mm
            * inhibiting(state.s_bar, self.plateau, _STEEPNESS)
        )
        atretic = stimulating(state.s_bar, _ATRETIC_FROM, _STEEPNESS)
        return (gain - self.regression_rate * atretic / (state.x + _TAPER * self.dominance_size),)

    def initial_hormones(self) -> Mapping[str, ArrayLike]:
        return {_LUTEUM: 1 / (1 + math.exp(-_LUTEUM_LOGIT))} if self.progesterone.is_empty else {}

    def hormone_rates(self, t: Scalar, state: State) -> Mapping[str, ArrayLike]:
        if not self.progesterone.is_empty:
            return {}
        luteum = state.hormones[_LUTEUM]
        rising = -_LUTEUM_LOGIT / self.luteal_rise * luteum * (1 - luteum)
        return {_LUTEUM: jnp.where(t < self.luteolysis_day, rising, -_LUTEOLYSIS * luteum)}

    def estradiol_rate(self, t: Scalar, state: State, e2: Scalar) -> Scalar:
        race = self._race(state)
        measured = not self.progesterone.is_empty
        if measured:
            permitted = inhibiting(self.progesterone(t), self.p4_half, 2)
        else:
            permitted = 1 - state.hormones[_LUTEUM]
        active = race.weight * race.freedom * inhibiting(state.s_bar, _SECRETES_UNTIL, _STEEPNESS)
        secreting = jnp.where(t < self._surge_days(), active, 0)
        level = self.e2_base + self.e2_output * permitted * jnp.sum(secreting)
        return estradiol_balance(level * CLEARANCE / PRODUCTION, e2)

    def observables(self, t: Scalar, state: State) -> Mapping[str, ArrayLike]:
        return {E2: state.hormones[E2]}

    def _race(self, state: State) -> _Race:
        weight = (state.x / self.dominance_size) ** 3
        young = inhibiting(state.s_bar, _SUPPRESSES_UNTIL, _STEEPNESS)
        exerted = _SUPPRESSION * weight * stimulating(weight, 1.0, 2) * young
        # Rounding in the difference must not take the total to zero.
        return _Race(weight, weight + (jnp.sum(exerted) - exerted) + 1e-12)

    def _surge_days(self) -> PerFollicle:
        """A hair apart, so that two follicles that ovulate together keep their derivatives."""
        if self.removal_day is None:
            return jnp.full(self.x0.shape, jnp.inf, self.x0.dtype)
        apart = 1e-9 * np.arange(len(self.x0), dtype=self.x0.dtype)
        return jnp.where(self.ovulates > 0, self.removal_day - self.surge_lead - apart, jnp.inf)
