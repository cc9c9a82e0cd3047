"""The closed estrous cycle.

It is this project's own model, within the paper's framework, and is not in the paper.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from follijax.conventions import E2, PROGESTERONE
from follijax.models.arrays import PerFollicle, Scalar
from follijax.models.cycle_constants import CycleConstants
from follijax.models.hill import inhibiting, stimulating
from follijax.models.inputs import Doses
from follijax.models.state import State
from follijax.models.triggers import LEAVE, Trigger

Changes = Mapping[str, ArrayLike]
_LAST_VIABLE_TISSUE = 0.01  # Of a grown corpus luteum. A smaller remnant does not recover.
_NOTICED = 1e-3  # A treatment that acts at once does so from this amount.


class Treatments(NamedTuple):
    """The entries of the variable `treatment`, to which doses are added."""

    gnrh: Any = 0.0  # In the blood, in usual doses.
    pgf: Any = 0.0  # In usual doses.
    fsh: Any = 0.0  # Not yet absorbed, in usual doses.
    estradiol: Any = 0.0  # Not yet absorbed, in mg of the benzoate.
    insert: Any = 0.0  # The number in place.
    progesterone: Any = 0.0  # Added to the blood, in ng/ml.
    ablate: Any = 0.0  # The diameter from which follicles are removed.
    ablate_largest: Any = 0.0  # The number of follicles that are removed.


class _Ovary(NamedTuple):
    progesterone: Scalar
    lh_pulses: Scalar
    health: PerFollicle
    lh_receptors: PerFollicle
    lh_support: PerFollicle
    support: PerFollicle


class ClosedCycle(CycleConstants):
    """The bovine estrous cycle, with follicles coupled both ways to FSH, LH and the steroids.

    **This model is experimental. It is the project's own, and is not in the paper.** `trial` runs
    it on a herd. With H⁺ and H⁻ the Hill functions, each follicle has a health h, LH receptors r, a
    share l of LH, and a support S:

        f = H⁻(P4 [1 + (E2 / e2_synergy)⁴]; p4_pulses, 4)          the frequency of LH pulses
        h = H⁻(s̄; atresia_maturity, 16), or 0 once luteinised
        c = (h x / deviation_size)²⁰,    r = c / (1 + c),    l = c / (1 + c + K Σ_others c)
        K = competition exp(luteal_competition (1 − f))
        S = l + (1 − l) H⁺(FSH; fsh_need (1 + small_need / x) (1 + large_need r), 8)
        p = l + lh_pacing (r S − l)
        x' = growth_rate vigour h [S − p + p (lh_growth f + luteal_growth (1 − f))]
             [1 − (x / full_size)⁴]
             − regression_rate H⁺(s̄; regression_maturity, 16) x / (x + regression_taper)
        s̄' = (1 − s̄) [ageing + starved_ageing (1 − S) / (1 + protection r)
                      + luteal_ageing l (1 − f) + atretic_ageing (1 − h)]

    The manual's page on trials gives the hormones' equations, the triggers, and every parameter
    with its unit and source. Each parameter is a keyword, and the defaults are those of a heifer.

    Args:
        x0: each follicle's diameter when it enters. `trial` and the presets draw the follicles at
            random.
        protocol: the treatments. Each dose is a vector of GnRH, PGF2α, FSH, estradiol, inserts,
            added progesterone, the diameter from which to ablate, and the number of follicles to
            ablate.
        protocol_day: the model's day on which the protocol has its day 0.

    Raises:
        InputError: if a parameter lies outside its domain.

    Examples:
        >>> slow_liver = fj.ClosedCycle(steroid_clearance=0.8)
        >>> len(fj.trial("none", cows=4, animals=slow_liver).cows)
        4
    """

    protocol: Doses | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def lactating(cls, **values: Any) -> Self:
        """Return a lactating cow, whose liver clears the steroids faster.

        It takes the class's keywords.
        """
        lactating: dict[str, Any] = {"steroid_clearance": 1.7, "competition": 0.004}
        return cls(**lactating | values)

    def maturation(self, t: Scalar, state: State) -> tuple[PerFollicle, PerFollicle]:
        ovary = self._ovary(state)
        shelter = 1 + self.protection * ovary.lh_receptors
        by_starvation = self.starved_ageing * (1 - ovary.support) / shelter
        by_progesterone = self.luteal_ageing * ovary.lh_support * (1 - ovary.lh_pulses)
        by_atresia = self.atretic_ageing * (1 - ovary.health)
        ageing = self.ageing + by_starvation + by_progesterone + by_atresia
        speed = (1 - state.hormones["luteinised"]) * ageing
        return speed, -speed

    def growth(self, t: Scalar, state: State) -> tuple[PerFollicle]:
        ovary = self._ovary(state)
        x = jnp.where(state.present, state.x, 1)
        on_lh = self.luteal_growth + (self.lh_growth - self.luteal_growth) * ovary.lh_pulses
        # LH sets the pace of every large follicle. If it slowed only the one that it supports, the
        # second would catch up under progesterone.
        by_receptors = ovary.lh_receptors * ovary.support
        paced = ovary.lh_support + self.lh_pacing * (by_receptors - ovary.lh_support)
        drive = ovary.support + paced * (on_lh - 1)
        room = 1 - (x / self.full_size) ** 4
        gain = self.growth_rate * self.vigour * ovary.health * drive * room
        loss = self.regression_rate * stimulating(state.s_bar, self.regression_maturity, 16)
        return (gain / x - loss / (x + self.regression_taper),)

    def initial_hormones(self) -> Changes:
        """Return the levels of a cow who has no corpus luteum.

        The luteal ones are of the newest, and of all others.
        """
        return {
            "fsh": self.fsh_base + self.fsh_range,
            E2: self.e2_base / self.steroid_clearance,
            "surge_brake": 1.0,
            "since_surge": 0.0,
            "luteinised": jnp.zeros_like(self.x0),
            "awaiting": 0.0,
            "luteal_tissue": jnp.zeros(2),
            "luteal_capacity": jnp.ones(2),
            "luteal_age": jnp.zeros(2),
            "luteolysed": jnp.ones(2),
            "uterine_clock": 0.0,
            "treatment": jnp.zeros(len(Treatments._fields)),
        }

    def hormone_rates(self, t: Scalar, state: State) -> Changes:
        ovary = self._ovary(state)
        given = _given(state)
        absorbed = Treatments(
            gnrh=self.gnrh_clearance * given.gnrh,
            fsh=self.fsh_absorption * given.fsh,
            estradiol=self.e2_absorption * given.estradiol,
        )
        unblocked = inhibiting(ovary.progesterone, self.p4_block, 8)
        clock = state.hormones["uterine_clock"]
        return {
            "fsh": self._fsh_rate(state, ovary) + self.fsh_dose * absorbed.fsh,
            E2: self._e2_rate(state, ovary) + self.e2_dose * absorbed.estradiol,
            "surge_brake": self._brake_rate(state, ovary, unblocked, absorbed.gnrh),
            "since_surge": 1.0,
            "uterine_clock": 1 - unblocked - self.uterine_reset * unblocked * clock,
            "treatment": -jnp.asarray(absorbed, clock.dtype),
            **self._luteal_rates(state),
            **dict.fromkeys(("luteinised", "awaiting", "luteal_capacity"), 0.0),
        }

    def dosing(self) -> Mapping[str, Doses]:
        if self.protocol is None:
            return {}
        return {"treatment": self.protocol.changed(delay=self.protocol_day)}

    def event_triggers(self) -> Mapping[str, Trigger]:
        def is_due(t: Scalar, state: State) -> Scalar:
            return jnp.where(
                state.hormones["awaiting"] > 0,
                state.hormones["since_surge"] - self.ovulation_delay,
                -1,
            )

        def to_ablate(t: Scalar, state: State) -> Scalar:
            return _given(state).ablate + _given(state).ablate_largest - _NOTICED

        def is_unbraked(t: Scalar, state: State) -> Scalar:
            return -state.hormones["surge_brake"]

        def is_primed(t: Scalar, state: State) -> Scalar:
            return state.hormones["uterine_clock"] - self.uterine_days

        def has_pgf(t: Scalar, state: State) -> Scalar:
            return _given(state).pgf - _NOTICED

        return {
            "ablation": Trigger(to_ablate, _ablation),
            "lh_surge": Trigger(is_unbraked, self._surge),
            "ovulation": Trigger(is_due, self._ovulation),
            "uterine_pgf": Trigger(is_primed, _uterine_pgf),
            "pgf": Trigger(has_pgf, self._luteolysis),
        }

    def outputs(self, t: Scalar, state: State) -> dict[str, Scalar]:
        ovary = self._ovary(state)
        tissue = jnp.sum(state.hormones["luteal_tissue"])
        # The offset keeps the derivative finite without a corpus luteum.
        diameter = self.luteal_diameter * jnp.cbrt(tissue + 1e-12)
        return {
            PROGESTERONE: ovary.progesterone,
            "lh_pulses": ovary.lh_pulses,
            "corpus_luteum": diameter,
        }

    def observables(self, t: Scalar, state: State) -> Changes:
        return {E2: state.hormones[E2], "fsh": state.hormones["fsh"], **self.outputs(t, state)}

    def _ovary(self, state: State) -> _Ovary:
        levels = state.hormones
        given = _given(state)
        from_luteum = self.p4_output * jnp.sum(levels["luteal_tissue"])
        secreted = self.p4_base + from_luteum + self.insert_level * given.insert
        progesterone = secreted / self.steroid_clearance + given.progesterone
        synergy = 1 + (levels[E2] / self.e2_synergy) ** 4
        pulses = inhibiting(progesterone * synergy, self.p4_pulses, 4)

        health = inhibiting(state.s_bar, self.atresia_maturity, 16) * (1 - levels["luteinised"])
        claim = (health * state.x / self.deviation_size) ** 20
        receptors = claim / (1 + claim)
        # The scarcer LH is, the less of it the largest follicle leaves to the second.
        rivalry = self.competition * jnp.exp(self.luteal_competition * (1 - pulses))
        lh_support = claim / (1 + claim + rivalry * (jnp.sum(claim) - claim))

        # Small follicles feel little of the FSH, and large ones have turned from it to LH.
        numbness = (state.x + self.small_need) * (1 + self.large_need * receptors)
        felt_fsh = levels["fsh"] * state.x / numbness
        support = 1 - (1 - lh_support) * inhibiting(felt_fsh, self.fsh_need, 8)
        return _Ovary(progesterone, pulses, health, receptors, lh_support, support)

    def _fsh_rate(self, state: State, ovary: _Ovary) -> Scalar:
        making_inhibin = ovary.health * stimulating(state.x, self.inhibin_size, 6)
        inhibin = self.inhibin_output * jnp.sum(making_inhibin * state.x)
        feedback = inhibin + self.e2_feedback * state.hormones[E2]
        released = self.fsh_base + self.fsh_range * inhibiting(feedback, 1.0, 3)
        return self.fsh_clearance * (released - state.hormones["fsh"])

    def _e2_rate(self, state: State, ovary: _Ovary) -> Scalar:
        aromatase = ovary.health * inhibiting(state.s_bar, self.e2_maturity, 4)
        surface = jnp.sum(aromatase * ovary.lh_receptors * ovary.support * state.x**2)
        drive = self.luteal_e2 + (1 - self.luteal_e2) * ovary.lh_pulses
        secreted = self.e2_base + self.e2_output * drive * surface
        return self.e2_turnover * (secreted - self.steroid_clearance * state.hormones[E2])

    def _brake_rate(self, state: State, ovary: _Ovary, unblocked: Scalar, gnrh: Scalar) -> Scalar:
        levels = state.hormones
        refilled = stimulating(levels["since_surge"], self.surge_refill, 8)
        by_estradiol = (
            self.surge_rate * stimulating(levels[E2], self.surge_e2, 8) * unblocked * refilled
        )
        by_gnrh = self.gnrh_potency * gnrh / (1 + self.gnrh_damping * ovary.progesterone)
        return self.surge_recovery * (1 - levels["surge_brake"]) - by_estradiol - by_gnrh

    def _luteal_rates(self, state: State) -> Changes:
        """`luteolysed` is the share of a corpus luteum on which PGF2α acts.

        The rest goes on growing.
        """
        levels = state.hormones
        tissue = levels["luteal_tissue"]
        lysed = levels["luteolysed"]
        growth = self.luteal_rate * (1 - tissue / levels["luteal_capacity"])
        is_young = inhibiting(levels["luteal_age"], self.committed_days, 6)
        is_viable = stimulating(tissue, _LAST_VIABLE_TISSUE, 2)
        net_growth = (1 - lysed) * growth - lysed * self.luteolysis_rate
        recovery = self.luteal_recovery * is_young * is_viable
        return {
            "luteal_tissue": tissue * net_growth,
            "luteolysed": -recovery * lysed,
            "luteal_age": 1.0,
        }

    def _surge(self, t: Scalar, state: State) -> Changes:
        """The surge luteinises the large, healthy follicles.

        While some await ovulation, a further one does nothing.
        """
        levels = state.hormones
        is_new = state.hormones["awaiting"] == 0
        # Progesterone weakens the surge that GnRH causes, so a follicle must then be larger to
        # respond.
        blocked = stimulating(self._ovary(state).progesterone, self.p4_block, 8)
        needed = self.ovulatory_size + self.weak_surge * blocked
        responds = is_new & (state.x >= needed) & (state.s_bar < self.atresia_maturity)
        return {
            "surge_brake": 1.0,
            "since_surge": jnp.where(is_new, 0, levels["since_surge"]),
            "fsh": levels["fsh"] + is_new * self.fsh_surge,
            "luteinised": jnp.where(responds, 1, levels["luteinised"]),
            "awaiting": levels["awaiting"] + jnp.sum(responds),
            "treatment": _without(state, gnrh=1),
        }

    def _ovulation(self, t: Scalar, state: State) -> Changes:
        """The newest corpus luteum joins the older ones, which regress on only if all did."""
        levels = state.hormones
        capacity = jnp.sqrt(jnp.maximum(levels["awaiting"], 1))
        lysed = levels["luteolysed"]
        living_capacity = jnp.where(lysed < 0.5, levels["luteal_capacity"], 0)
        older_capacity = jnp.maximum(jnp.sum(living_capacity), 1)
        older_age = jnp.max(jnp.where(lysed < 1, levels["luteal_age"], 0))
        older_tissue = jnp.sum(levels["luteal_tissue"])
        zero = jnp.zeros_like(t)
        return {
            LEAVE: levels["luteinised"] > 0.5,
            "awaiting": 0.0,
            "luteal_tissue": jnp.stack([self.luteal_start * capacity, older_tissue]),
            "luteal_capacity": jnp.stack([capacity, older_capacity]),
            "luteal_age": jnp.stack([zero, older_age]),
            "luteolysed": jnp.stack([zero, jnp.min(lysed)]),
        }

    def _luteolysis(self, t: Scalar, state: State) -> Changes:
        dose = jnp.maximum(_given(state).pgf, _NOTICED)
        responds = dose * (state.hormones["luteal_age"] / self.refractory_days) ** 4 >= 1
        spared = (1 - state.hormones["luteolysed"]) * self.pgf_half / (self.pgf_half + dose)
        return {
            "luteolysed": jnp.where(responds, 1 - spared, state.hormones["luteolysed"]),
            "treatment": _without(state, pgf=1),
        }


def _given(state: State) -> Treatments:
    return Treatments(*state.hormones["treatment"])


def _without(state: State, **used: float) -> Float[Array, " treatment"]:
    return jnp.where(np.array(Treatments(**used)) > 0, 0, state.hormones["treatment"])


def _uterine_pgf(t: Scalar, state: State) -> Changes:
    """The uterus releases a usual dose, and again each day while progesterone stays high."""
    released = state.hormones["treatment"] + np.array(Treatments(pgf=1))
    return {"treatment": released, "uterine_clock": state.hormones["uterine_clock"] - 1}


def _ablation(t: Scalar, state: State) -> Changes:
    given = _given(state)
    x = state.x
    is_larger = x[None, :] > x[:, None]
    rank = jnp.sum(is_larger, axis=1, dtype=x.dtype)
    is_among_largest = rank < given.ablate_largest
    is_large_enough = (given.ablate > 0) & (x >= given.ablate)
    removed = state.present & (is_among_largest | is_large_enough)
    luteinised = state.hormones["luteinised"]
    return {
        LEAVE: removed,
        "luteinised": jnp.where(removed, 0, luteinised),
        "awaiting": state.hormones["awaiting"] - jnp.sum(removed * luteinised),
        "treatment": _without(state, ablate=1, ablate_largest=1),
    }
