"""The bovine estrous cycle of Stötzel et al. (2012)."""

from collections.abc import Mapping

from jaxtyping import ArrayLike

from follijax.models.arrays import Scalar
from follijax.models.base import OdeModel
from follijax.models.estradiol import estradiol_balance
from follijax.models.hill import inhibiting, stimulating
from follijax.models.state import Levels

_START = {
    "GnRH_Pit": 0.2199924041,
    "LH_Pit": 2.250009575,
    "LH_Bld": 0.00633682773,
    "GnRH_Hyp": 0.7406387806,
    "FSH_Pit": 0.005791086596,
    "FSH_Bld": 0.0168604632,
    "Foll": 0.02865709782,
    "CL": 0.3143936285,
    "E2": 0.1636907285,
    "P4": 0.1201925495,
    "Inh": 0.4937102107,
    "OT": 0.1117300592,
    "Enz": 5.836266911e-05,
    "PGF": 0.0003620641203,
    "IOF": 0.1334150866,
}


class BovineCycle(OdeModel):
    """The estrous cycle of Stötzel et al. (2012): fifteen hormones and tissues on relative scales.

    The equations and constants are those of BioModels BIOMD0000000481, in which Hill functions
    couple GnRH, FSH, LH, the follicles, the corpus luteum, the steroids and the uterus. A cycle
    lasts 21.2 days and has three waves. Day 0 is shortly after an ovulation. The model takes no
    arguments.

    Examples:
        >>> cycle = fj.simulate(fj.BovineCycle(), [0.0, 12.0])
        >>> bool(cycle.P4[1] > cycle.P4[0])
        True
    """

    def initial_values(self) -> Mapping[str, ArrayLike]:
        return _START

    def rates(self, t: Scalar, y: Mapping[str, Scalar]) -> Mapping[str, ArrayLike]:
        levels = dict(y)
        return _hypothalamus(levels) | _pituitary(levels) | _ovary(levels) | _uterus(levels)


def _hypothalamus(y: Levels) -> Levels:
    """GnRH is released while the steroids are low, and estradiol lets it reach the pituitary."""
    low_p4 = inhibiting(y["P4"], 0.35, 2)
    low_e2 = inhibiting(y["E2"], 0.0972, 2)
    either_is_low = low_p4 + low_e2 - low_p4 * low_e2
    drive = 2.05 * either_is_low + 1.91 * inhibiting(y["P4"], 0.252, 2)

    synthesis = 2.75 * (1 - y["GnRH_Hyp"] / 16)
    release = drive * y["GnRH_Hyp"]
    arrival = 0.99 * stimulating(y["E2"], 0.648, 5) * release
    return {"GnRH_Hyp": synthesis - release, "GnRH_Pit": arrival - 1.63 * y["GnRH_Pit"]}


def _pituitary(y: Levels) -> Levels:
    """FSH and LH are each made, stored, released into the blood and cleared from it."""
    e2 = y["E2"]
    p4 = y["P4"]
    gnrh = y["GnRH_Pit"]

    fsh_synthesis = 4.21 * inhibiting(y["Inh"], 0.118, 5)
    fsh_drive = (
        0.948
        + 0.293 * stimulating(p4, 0.152, 2)
        + 0.396 * inhibiting(e2, 0.312, 2)
        + 1.23 * stimulating(gnrh, 0.0708, 1)
    )
    fsh_release = fsh_drive * y["FSH_Pit"]

    lh_synthesis = 0.376 * stimulating(e2, 0.243, 2) + 2.71 * inhibiting(p4, 0.0269, 2)
    lh_drive = 0.0141 + 2.22 * stimulating(gnrh, 0.69, 5)
    lh_release = lh_drive * y["LH_Pit"]
    return {
        "FSH_Pit": fsh_synthesis - fsh_release,
        "FSH_Bld": fsh_release - 2.73 * y["FSH_Bld"],
        "LH_Pit": lh_synthesis - lh_release,
        "LH_Bld": lh_release - 12 * y["LH_Bld"],
    }


def _ovary(y: Levels) -> Levels:
    """The follicles make estradiol and inhibin, and the corpus luteum makes progesterone."""
    follicles = y["Foll"]
    luteum = y["CL"]

    fsh_threshold = 0.57 * inhibiting(follicles, 0.22, 2)  # Larger follicles need less FSH.
    recruitment = 0.562 * stimulating(y["FSH_Bld"], fsh_threshold, 2)
    atresia = 1.1 * stimulating(y["P4"], 0.126, 5) * follicles
    ovulation = 3.49 * stimulating(y["LH_Bld"], 0.171, 2) * follicles

    luteal_growth = 0.2 * ovulation + 0.0353 * stimulating(luteum, 0.1, 2)
    luteolysis = 41.39 * stimulating(y["IOF"], 1.32, 5) * luteum
    return {
        "Foll": recruitment - atresia - ovulation,
        "CL": luteal_growth - luteolysis,
        "P4": 2.25 * luteum**2 - 1.41 * y["P4"],
        "E2": estradiol_balance(follicles**2, y["E2"]),
        "Inh": 1.41 * follicles**2 - 0.475 * y["Inh"],
    }


def _uterus(y: Levels) -> Levels:
    """Enzymes and oxytocin release PGF2α, which ends the corpus luteum through ovarian factors."""
    luteum = y["CL"]
    enzyme_synthesis = 3.58 * stimulating(y["P4"], 0.77, 5)
    oxytocin_release = 1.59 * stimulating(y["E2"], 0.143, 2) * luteum**2
    pgf_release = 53.91 * stimulating(y["Enz"], 1.43, 5) * stimulating(y["OT"], 1.087, 2)
    iof_release = 39.68 * stimulating(y["PGF"], 1.22, 5) * stimulating(luteum, 0.6, 10)
    return {
        "Enz": enzyme_synthesis - 2.98 * y["Enz"],
        "OT": oxytocin_release - 0.644 * y["OT"],
        "PGF": pgf_release - 1.23 * y["PGF"],
        "IOF": iof_release - 0.298 * y["IOF"],
    }
