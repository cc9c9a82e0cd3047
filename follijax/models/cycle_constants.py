"""The parameters of the closed cycle, each with its unit, its meaning and its source."""

from typing import Any

from follijax.models.arrays import PerFollicle, Scalar
from follijax.models.follicles import FollicleModel
from follijax.models.parameters import Parameter, added_parameter, parameter

_ASSUMED = "assumed"  # No calibrated experiment determines it.
_DRAWN = "drawn for each follicle"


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


class CycleConstants(FollicleModel):
    """The values of a heifer. `ClosedCycle` states the equations."""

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

    arrival_rate: Parameter[Scalar] = _constant(2.87, "1/day", "small follicles that arrive")
    arrival_size: Parameter[Scalar] = _constant(2.5, "mm", "their mean diameter", _ASSUMED)
    arrival_maturity: Parameter[Scalar] = _constant(0.05, "", "their relative maturity", _ASSUMED)
    vigour_spread: Parameter[Scalar] = _constant(
        0.0603, "", "standard deviation of their log vigour"
    )
    need_spread: Parameter[Scalar] = _constant(
        0.587, "", "standard deviation of the log of their need for FSH"
    )

    small_need: Parameter[Scalar] = _constant(
        2.3, "mm", "diameter at which the need for FSH is doubled"
    )
    growth_rate: Parameter[Scalar] = _constant(
        2.09, "mm/day", "growth of a small follicle with full support"
    )
    lh_growth: Parameter[Scalar] = _constant(
        0.917, "", "relative growth on LH, at its highest pulse frequency"
    )
    luteal_growth: Parameter[Scalar] = _constant(
        1.12, "", "relative growth on LH, at its lowest pulse frequency"
    )
    lh_pacing: Parameter[Scalar] = _added(
        1.0, "", "how far LH also paces large follicles that FSH supports", _ASSUMED
    )
    full_size: Parameter[Scalar] = _constant(30.1, "mm", "diameter at which growth ends")
    regression_rate: Parameter[Scalar] = _constant(1.28, "mm/day", "loss of an atretic follicle")
    regression_taper: Parameter[Scalar] = _constant(
        0.5, "mm", "diameter at which that loss is halved", _ASSUMED
    )
    deviation_size: Parameter[Scalar] = _constant(
        6.55, "mm", "diameter at which a follicle gains LH receptors"
    )
    competition: Parameter[Scalar] = _constant(
        0.016, "", "weight of the other follicles' claims on LH"
    )
    luteal_competition: Parameter[Scalar] = _added(
        5.8, "", "logarithm of the factor on that weight when LH is scarce"
    )
    large_need: Parameter[Scalar] = _added(
        2.1, "", "further need for FSH of a follicle with LH receptors"
    )

    ageing: Parameter[Scalar] = _constant(0.00679, "1/day", "maturation of any follicle")
    starved_ageing: Parameter[Scalar] = _constant(
        0.407, "1/day", "further maturation without support"
    )
    protection: Parameter[Scalar] = _constant(
        0.196, "", "how much LH receptors slow that maturation"
    )
    luteal_ageing: Parameter[Scalar] = _constant(
        0.06, "1/day", "further maturation on infrequent LH pulses"
    )
    atretic_ageing: Parameter[Scalar] = _constant(
        0.0616, "1/day", "further maturation once health is lost"
    )
    atresia_maturity: Parameter[Scalar] = _constant(
        0.45, "", "relative maturity at which health is halved", _ASSUMED
    )
    regression_maturity: Parameter[Scalar] = _constant(
        0.282, "", "relative maturity from which cells die"
    )

    fsh_clearance: Parameter[Scalar] = _constant(
        3.33, "1/day", "clearance of FSH", "labels: half-life of 5 h"
    )
    fsh_base: Parameter[Scalar] = _constant(0.109, "ng/ml", "FSH under full feedback")
    fsh_range: Parameter[Scalar] = _constant(2.94, "ng/ml", "further FSH without feedback")
    fsh_surge: Parameter[Scalar] = _constant(
        1.69, "ng/ml", "FSH that is released with the LH surge"
    )
    inhibin_output: Parameter[Scalar] = _constant(
        0.0152, "1/mm", "feedback on FSH by a healthy follicle's inhibin"
    )
    inhibin_size: Parameter[Scalar] = _constant(
        1.99, "mm", "diameter from which a follicle makes inhibin"
    )
    e2_feedback: Parameter[Scalar] = _constant(0.238, "ml/pg", "feedback on FSH by estradiol")

    steroid_clearance: Parameter[Scalar] = _constant(
        1.0, "", "clearance of both steroids", "1 in a heifer, by definition"
    )
    e2_turnover: Parameter[Scalar] = _constant(
        3.99, "1/day", "rate at which estradiol follows its secretion"
    )
    e2_base: Parameter[Scalar] = _constant(0.5, "pg/ml", "estradiol without follicles", _ASSUMED)
    e2_output: Parameter[Scalar] = _constant(
        0.0511, "pg/ml/mm²", "estradiol from a follicle on frequent LH pulses"
    )
    e2_maturity: Parameter[Scalar] = _constant(
        0.615, "", "relative maturity at which that output is halved"
    )
    luteal_e2: Parameter[Scalar] = _constant(
        0.104, "", "share of that output on infrequent LH pulses"
    )
    p4_base: Parameter[Scalar] = _constant(
        0.2, "ng/ml", "progesterone without a corpus luteum", _ASSUMED
    )
    p4_output: Parameter[Scalar] = _constant(
        5.64, "ng/ml", "progesterone from a grown corpus luteum"
    )
    p4_pulses: Parameter[Scalar] = _constant(
        3.24, "ng/ml", "progesterone that halves the frequency of LH pulses"
    )
    e2_synergy: Parameter[Scalar] = _constant(
        25.0, "pg/ml", "estradiol that doubles that effect of progesterone", _ASSUMED
    )

    surge_e2: Parameter[Scalar] = _constant(
        6.42, "pg/ml", "estradiol that drives the LH surge at half its rate"
    )
    surge_rate: Parameter[Scalar] = _constant(
        1.1, "1/day", "rate at which high estradiol lifts the surge's brake"
    )
    surge_recovery: Parameter[Scalar] = _constant(
        0.321, "1/day", "rate at which that brake recovers"
    )
    surge_refill: Parameter[Scalar] = _constant(
        4.0, "day", "time in which the pituitary refills after a surge", _ASSUMED
    )
    p4_block: Parameter[Scalar] = _constant(
        0.812, "ng/ml", "progesterone that blocks the surge and primes the uterus"
    )
    ovulatory_size: Parameter[Scalar] = _constant(
        9.41, "mm", "diameter from which a healthy follicle can ovulate"
    )
    weak_surge: Parameter[Scalar] = _constant(
        0.752, "mm", "further diameter that it needs under progesterone"
    )
    ovulation_delay: Parameter[Scalar] = _constant(
        1.125, "day", "from LH surge to ovulation", "published: 27 h"
    )

    luteal_start: Parameter[Scalar] = _constant(
        0.0345, "", "size of a new corpus luteum, relative to a grown one"
    )
    luteal_rate: Parameter[Scalar] = _constant(
        0.744, "1/day", "logistic growth of the corpus luteum"
    )
    luteal_diameter: Parameter[Scalar] = _constant(
        23.0, "mm", "diameter of a grown corpus luteum", _ASSUMED
    )
    luteolysis_rate: Parameter[Scalar] = _constant(
        3.9, "1/day", "loss of luteal tissue while PGF2α acts"
    )
    refractory_days: Parameter[Scalar] = _constant(
        3.27, "day", "age from which a corpus luteum responds to PGF2α"
    )
    pgf_half: Parameter[Scalar] = _added(
        0.1, "", "usual doses of PGF2α that halve luteal function", _ASSUMED
    )
    luteal_recovery: Parameter[Scalar] = _added(
        3.78, "1/day", "recovery of a young corpus luteum from PGF2α"
    )
    committed_days: Parameter[Scalar] = _added(
        4.3, "day", "age at which that recovery is halved", formerly=1.0
    )
    uterine_days: Parameter[Scalar] = _constant(
        15.7, "day", "days of progesterone until the uterus releases PGF2α"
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
        0.263, "ml/ng", "how much progesterone weakens the response to GnRH"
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
        111.0, "pg/ml/mg", "estradiol benzoate, if it were absorbed at once"
    )
    e2_absorption: Parameter[Scalar] = _constant(
        1.61, "1/day", "absorption of injected estradiol benzoate"
    )
    insert_level: Parameter[Scalar] = _constant(
        1.8, "ng/ml", "progesterone from one insert in a heifer", "PubMed 2373061"
    )
    protocol_day: Parameter[Scalar] = _constant(
        0.0, "day", "day of the protocol's day 0", "the user's", closed=True
    )
