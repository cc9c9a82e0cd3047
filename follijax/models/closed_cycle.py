"""The closed estrous cycle. It is this project's own model, within the paper's framework, and is not in the paper."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from follijax.conventions import E2, PROGESTERONE
from follijax.models.arrays import PerFollicle, Scalar
from follijax.models.follicles import FollicleModel
from follijax.models.hill import inhibiting, stimulating
from follijax.models.inputs import Doses
from follijax.models.parameters import Parameter, added_parameter, parameter
from follijax.models.state import State
from follijax.models.triggers import LEAVE, Trigger

Changes = Mapping[str, ArrayLike]
_ASSUMED = "assumed"  # No calibrated experiment determines it.
_DRAWN = "drawn for each follicle"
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


def _constant(
    default: float, units: str, meaning: str, source: str = "calibrated", **options: Any
) -> Any:
    return parameter(
        default=default, units=units, fit=None, meaning=f"{meaning} ({source})", **options
    )


def _added(
    default: float, units: str, meaning: str, source: str = "calibrated", formerly: float = 0.0
) -> Any:
    return added_parameter(
        default=default, formerly=formerly, units=units, meaning=f"{meaning} ({source})"
    )


class ClosedCycle(FollicleModel):
    """The bovine estrous cycle, with follicles coupled both ways to FSH, LH, estradiol and progesterone.

    **This model is experimental. It is the project's own, and is not in the paper.** `trial` runs it on a herd. With H⁺ and H⁻ the Hill
    functions, each follicle has a health h, LH receptors r, a share l of LH, and a support S:

        f = H⁻(P4 [1 + (E2 / e2_synergy)⁴]; p4_pulses, 4)          the frequency of LH pulses
        h = H⁻(s̄; atresia_maturity, 16), or 0 once luteinised
        c = (h x / deviation_size)²⁰,    r = c / (1 + c),    l = c / (1 + c + K Σ_others c)
        K = competition exp(luteal_competition (1 − f))
        S = l + (1 − l) H⁺(FSH; fsh_need (1 + small_need / x) (1 + large_need r), 8)
        p = l + lh_pacing (r S − l)
        x' = growth_rate vigour h [S − p + p (lh_growth f + luteal_growth (1 − f))] [1 − (x / full_size)⁴]
             − regression_rate H⁺(s̄; regression_maturity, 16) x / (x + regression_taper)
        s̄' = (1 − s̄) [ageing + starved_ageing (1 − S) / (1 + protection r)
                      + luteal_ageing l (1 − f) + atretic_ageing (1 − h)]

    The manual's page on trials gives the hormones' equations, the triggers, and every parameter with its unit
    and source. Each parameter is a keyword, and the defaults are those of a heifer.

    Args:
        x0: each follicle's diameter when it enters. `trial` and the presets draw the follicles at random.
        protocol: the treatments. Each dose is a vector of GnRH, PGF2α, FSH, estradiol, inserts, added
            progesterone, the diameter from which to ablate, and the number of follicles to ablate.
        protocol_day: the model's day on which the protocol has its day 0.

    Raises:
        InputError: if a parameter lies outside its domain.

    Examples:
        >>> slow_liver = fj.ClosedCycle(steroid_clearance=0.8)
        >>> len(fj.trial("none", cows=4, animals=slow_liver).cows)
        4
    """

    x0: Parameter[PerFollicle] = parameter(
        default=(2.5,), per_follicle=True, units="mm", meaning="diameter at entry"
    )
    s0: Parameter[PerFollicle] = _constant(
        0.125, "mm", "maturity at entry", _DRAWN, per_follicle=True, below="x0"
    )
    vigour: Parameter[PerFollicle] = _constant(
        1.0, "", "the follicle's relative growth rate", _DRAWN, per_follicle=True
    )
    fsh_need: Parameter[PerFollicle] = _constant(
        1.0, "ng/ml", "FSH that half supports the follicle", _DRAWN, per_follicle=True
    )

    arrival_rate: Parameter[Scalar] = _constant(2.92, "1/day", "small follicles that arrive")
    arrival_size: Parameter[Scalar] = _constant(2.5, "mm", "their mean diameter", _ASSUMED)
    arrival_maturity: Parameter[Scalar] = _constant(0.05, "", "their relative maturity", _ASSUMED)
    vigour_spread: Parameter[Scalar] = _constant(
        0.0766, "", "standard deviation of their log vigour"
    )
    need_spread: Parameter[Scalar] = _constant(
        0.472, "", "standard deviation of the log of their need for FSH"
    )

    small_need: Parameter[Scalar] = _constant(
        1.64, "mm", "diameter at which the need for FSH is doubled"
    )
    growth_rate: Parameter[Scalar] = _constant(
        1.82, "mm/day", "growth of a small follicle with full support"
    )
    lh_growth: Parameter[Scalar] = _constant(
        1.0, "", "relative growth on LH, at its highest pulse frequency"
    )
    luteal_growth: Parameter[Scalar] = _constant(
        0.477, "", "relative growth on LH, at its lowest pulse frequency"
    )
    lh_pacing: Parameter[Scalar] = _added(
        1.0, "", "how far LH also paces large follicles that FSH supports", _ASSUMED
    )
    full_size: Parameter[Scalar] = _constant(30.8, "mm", "diameter at which growth ends")
    regression_rate: Parameter[Scalar] = _constant(1.26, "mm/day", "loss of an atretic follicle")
    regression_taper: Parameter[Scalar] = _constant(
        0.5, "mm", "diameter at which that loss is halved", _ASSUMED
    )
    deviation_size: Parameter[Scalar] = _constant(
        6.56, "mm", "diameter at which a follicle gains LH receptors"
    )
    competition: Parameter[Scalar] = _constant(
        0.5, "", "weight of the other follicles' claims on LH"
    )
    luteal_competition: Parameter[Scalar] = _added(
        2.0, "", "logarithm of the factor on that weight when LH is scarce"
    )
    large_need: Parameter[Scalar] = _added(
        0.6, "", "further need for FSH of a follicle with LH receptors"
    )

    ageing: Parameter[Scalar] = _constant(0.00453, "1/day", "maturation of any follicle")
    starved_ageing: Parameter[Scalar] = _constant(
        0.353, "1/day", "further maturation without support"
    )
    protection: Parameter[Scalar] = _constant(
        0.181, "", "how much LH receptors slow that maturation"
    )
    luteal_ageing: Parameter[Scalar] = _constant(
        0.0811, "1/day", "further maturation on infrequent LH pulses"
    )
    atretic_ageing: Parameter[Scalar] = _constant(
        0.069, "1/day", "further maturation once health is lost"
    )
    atresia_maturity: Parameter[Scalar] = _constant(
        0.45, "", "relative maturity at which health is halved", _ASSUMED
    )
    regression_maturity: Parameter[Scalar] = _constant(
        0.241, "", "relative maturity from which cells die"
    )

    fsh_clearance: Parameter[Scalar] = _constant(
        3.33, "1/day", "clearance of FSH", "labels: half-life of 5 h"
    )
    fsh_base: Parameter[Scalar] = _constant(0.146, "ng/ml", "FSH under full feedback")
    fsh_range: Parameter[Scalar] = _constant(3.03, "ng/ml", "further FSH without feedback")
    fsh_surge: Parameter[Scalar] = _constant(
        1.82, "ng/ml", "FSH that is released with the LH surge"
    )
    inhibin_output: Parameter[Scalar] = _constant(
        0.0136, "1/mm", "feedback on FSH by a healthy follicle's inhibin"
    )
    inhibin_size: Parameter[Scalar] = _constant(
        3.01, "mm", "diameter from which a follicle makes inhibin"
    )
    e2_feedback: Parameter[Scalar] = _constant(0.264, "ml/pg", "feedback on FSH by estradiol")

    steroid_clearance: Parameter[Scalar] = _constant(
        1.0, "", "clearance of both steroids", "1 in a heifer, by definition"
    )
    e2_turnover: Parameter[Scalar] = _constant(
        2.82, "1/day", "rate at which estradiol follows its secretion"
    )
    e2_base: Parameter[Scalar] = _constant(0.5, "pg/ml", "estradiol without follicles", _ASSUMED)
    e2_output: Parameter[Scalar] = _constant(
        0.0463, "pg/ml/mm²", "estradiol from a follicle on frequent LH pulses"
    )
    e2_maturity: Parameter[Scalar] = _constant(
        0.447, "", "relative maturity at which that output is halved"
    )
    luteal_e2: Parameter[Scalar] = _constant(
        0.108, "", "share of that output on infrequent LH pulses"
    )
    p4_base: Parameter[Scalar] = _constant(
        0.2, "ng/ml", "progesterone without a corpus luteum", _ASSUMED
    )
    p4_output: Parameter[Scalar] = _constant(
        6.87, "ng/ml", "progesterone from a grown corpus luteum"
    )
    p4_pulses: Parameter[Scalar] = _constant(
        3.83, "ng/ml", "progesterone that halves the frequency of LH pulses"
    )
    e2_synergy: Parameter[Scalar] = _constant(
        25.0, "pg/ml", "estradiol that doubles that effect of progesterone", _ASSUMED
    )

    surge_e2: Parameter[Scalar] = _constant(
        6.47, "pg/ml", "estradiol that drives the LH surge at half its rate"
    )
    surge_rate: Parameter[Scalar] = _constant(
        0.911, "1/day", "rate at which high estradiol lifts the surge's brake"
    )
    surge_recovery: Parameter[Scalar] = _constant(
        0.312, "1/day", "rate at which that brake recovers"
    )
    surge_refill: Parameter[Scalar] = _constant(
        4.0, "day", "time in which the pituitary refills after a surge", _ASSUMED
    )
    p4_block: Parameter[Scalar] = _constant(
        0.729, "ng/ml", "progesterone that blocks the surge and primes the uterus"
    )
    ovulatory_size: Parameter[Scalar] = _constant(
        8.5, "mm", "diameter from which a healthy follicle can ovulate"
    )
    weak_surge: Parameter[Scalar] = _constant(
        0.8, "mm", "further diameter that it needs under progesterone"
    )
    ovulation_delay: Parameter[Scalar] = _constant(
        1.125, "day", "from LH surge to ovulation", "published: 27 h"
    )

    luteal_start: Parameter[Scalar] = _constant(
        0.0342, "", "size of a new corpus luteum, relative to a grown one"
    )
    luteal_rate: Parameter[Scalar] = _constant(
        0.583, "1/day", "logistic growth of the corpus luteum"
    )
    luteal_diameter: Parameter[Scalar] = _constant(
        23.0, "mm", "diameter of a grown corpus luteum", _ASSUMED
    )
    luteolysis_rate: Parameter[Scalar] = _constant(
        3.28, "1/day", "loss of luteal tissue while PGF2α acts"
    )
    refractory_days: Parameter[Scalar] = _constant(
        2.8, "day", "age from which a corpus luteum responds to PGF2α"
    )
    pgf_half: Parameter[Scalar] = _added(
        0.1, "", "usual doses of PGF2α that halve luteal function", _ASSUMED
    )
    luteal_recovery: Parameter[Scalar] = _added(
        3.0, "1/day", "recovery of a young corpus luteum from PGF2α"
    )
    committed_days: Parameter[Scalar] = _added(
        4.6, "day", "age at which that recovery is halved", formerly=1.0
    )
    uterine_days: Parameter[Scalar] = _constant(
        15.8, "day", "days of progesterone until the uterus releases PGF2α"
    )
    uterine_reset: Parameter[Scalar] = _constant(
        2.0, "1/day", "rate at which the uterus forgets those days", _ASSUMED
    )

    gnrh_clearance: Parameter[Scalar] = _constant(
        50.0, "1/day", "clearance of GnRH", "labels: half-life of 20 min"
    )
    gnrh_potency: Parameter[Scalar] = _constant(
        3.0,
        "",
        "a usual dose of GnRH, in doses that just cause a surge without progesterone",
        _ASSUMED,
    )
    gnrh_damping: Parameter[Scalar] = _added(
        0.45, "ml/ng", "how much progesterone weakens the response to GnRH"
    )
    fsh_dose: Parameter[Scalar] = _constant(
        15.0,
        "ng/ml",
        "a usual dose of FSH, if it were absorbed at once",
        "set so that it superovulates",
    )
    fsh_absorption: Parameter[Scalar] = _constant(
        2.0, "1/day", "absorption of injected FSH", _ASSUMED
    )
    e2_dose: Parameter[Scalar] = _constant(
        110.0, "pg/ml/mg", "estradiol benzoate, if it were absorbed at once"
    )
    e2_absorption: Parameter[Scalar] = _constant(
        1.5, "1/day", "absorption of injected estradiol benzoate"
    )
    insert_level: Parameter[Scalar] = _constant(
        1.8, "ng/ml", "progesterone from one insert in a heifer", "PubMed 2373061"
    )
    protocol_day: Parameter[Scalar] = _constant(
        0.0, "day", "day of the protocol's day 0", "the user's", closed=True
    )
    protocol: Doses | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def lactating(cls, **values: Any) -> Self:
        """Return a lactating cow, whose liver clears the steroids faster. It takes the class's keywords."""
        lactating: dict[str, Any] = {"steroid_clearance": 1.35, "competition": 0.264}
        return cls(**lactating | values)

    def maturation(self, t: Scalar, state: State) -> tuple[PerFollicle, PerFollicle]:
        ovary = self._ovary(state)
        speed = (1 - state.hormones["luteinised"]) * (
            self.ageing
            + self.starved_ageing * (1 - ovary.support) / (1 + self.protection * ovary.lh_receptors)
            + self.luteal_ageing * ovary.lh_support * (1 - ovary.lh_pulses)
            + self.atretic_ageing * (1 - ovary.health)
        )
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
        gain = (
            self.growth_rate * self.vigour * ovary.health * drive * (1 - (x / self.full_size) ** 4)
        )
        loss = self.regression_rate * stimulating(state.s_bar, self.regression_maturity, 16)
        return (gain / x - loss / (x + self.regression_taper),)

    def initial_hormones(self) -> Changes:
        """Return the levels of a cow who has no corpus luteum. The luteal ones are of the newest, and of all others."""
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
        return (
            {}
            if self.protocol is None
            else {"treatment": self.protocol.changed(delay=self.protocol_day)}
        )

    def event_triggers(self) -> Mapping[str, Trigger]:
        def is_due(t: Scalar, state: State) -> Scalar:
            return jnp.where(
                state.hormones["awaiting"] > 0,
                state.hormones["since_surge"] - self.ovulation_delay,
                -1,
            )

        def to_ablate(t: Scalar, state: State) -> Scalar:
            return _given(state).ablate + _given(state).ablate_largest - _NOTICED

        return {
            "ablation": Trigger(to_ablate, _ablation),
            "lh_surge": Trigger(lambda t, state: -state.hormones["surge_brake"], self._surge),
            "ovulation": Trigger(is_due, self._ovulation),
            "uterine_pgf": Trigger(
                lambda t, state: state.hormones["uterine_clock"] - self.uterine_days, _uterine_pgf
            ),
            "pgf": Trigger(lambda t, state: _given(state).pgf - _NOTICED, self._luteolysis),
        }

    def outputs(self, t: Scalar, state: State) -> dict[str, Scalar]:
        ovary, tissue = self._ovary(state), jnp.sum(state.hormones["luteal_tissue"])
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
        felt_fsh = (
            levels["fsh"]
            * state.x
            / ((state.x + self.small_need) * (1 + self.large_need * receptors))
        )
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
        """`luteolysed` is the share of a corpus luteum on which PGF2α acts. The rest goes on growing."""
        levels = state.hormones
        tissue = levels["luteal_tissue"]
        lysed = levels["luteolysed"]
        growth = self.luteal_rate * (1 - tissue / levels["luteal_capacity"])
        is_young = inhibiting(levels["luteal_age"], self.committed_days, 6)
        is_viable = stimulating(tissue, _LAST_VIABLE_TISSUE, 2)
        return {
            "luteal_tissue": tissue * ((1 - lysed) * growth - lysed * self.luteolysis_rate),
            "luteolysed": -self.luteal_recovery * is_young * is_viable * lysed,
            "luteal_age": 1.0,
        }

    def _surge(self, t: Scalar, state: State) -> Changes:
        """The surge luteinises the large, healthy follicles. While some await ovulation, a further one does nothing."""
        levels, is_new = state.hormones, state.hormones["awaiting"] == 0
        # Progesterone weakens the surge that GnRH causes, so a follicle must then be larger to respond.
        needed = self.ovulatory_size + self.weak_surge * stimulating(
            self._ovary(state).progesterone, self.p4_block, 8
        )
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
        """The newest corpus luteum joins the older ones, which go on regressing only if all of them were."""
        levels = state.hormones
        capacity = jnp.sqrt(jnp.maximum(levels["awaiting"], 1))
        lysed = levels["luteolysed"]
        older_capacity = jnp.maximum(
            jnp.sum(jnp.where(lysed < 0.5, levels["luteal_capacity"], 0)), 1
        )
        older_age = jnp.max(jnp.where(lysed < 1, levels["luteal_age"], 0))
        return {
            LEAVE: levels["luteinised"] > 0.5,
            "awaiting": 0.0,
            "luteal_tissue": jnp.stack(
                [self.luteal_start * capacity, jnp.sum(levels["luteal_tissue"])]
            ),
            "luteal_capacity": jnp.stack([capacity, older_capacity]),
            "luteal_age": jnp.stack([0 * t, older_age]),
            "luteolysed": jnp.stack([0 * t, jnp.min(lysed)]),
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
    """The uterus releases a usual dose, and does so again each day for as long as progesterone stays high."""
    released = state.hormones["treatment"] + np.array(Treatments(pgf=1))
    return {"treatment": released, "uterine_clock": state.hormones["uterine_clock"] - 1}


def _ablation(t: Scalar, state: State) -> Changes:
    given, x = _given(state), state.x
    larger = jnp.sum(jnp.where(x[None, :] > x[:, None], jnp.ones((), x.dtype), 0), axis=1)
    removed = state.present & (
        (larger < given.ablate_largest) | (given.ablate > 0) & (x >= given.ablate)
    )
    return {
        LEAVE: removed,
        "luteinised": jnp.where(removed, 0, state.hormones["luteinised"]),
        "awaiting": state.hormones["awaiting"] - jnp.sum(removed * state.hormones["luteinised"]),
        "treatment": _without(state, ablate=1, ablate_largest=1),
    }
