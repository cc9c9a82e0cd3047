"""The closed cycle as plain loops in Numba: classical Runge–Kutta steps, which are cut short at each event.

It is the baseline for speed, and the calibration's engine.
"""

import functools
from collections.abc import Mapping

import numba
import numpy as np

import follijax as fj
from follijax.trials.cohort import Advanced, Ovaries

# The places of the levels in one vector, which the follicles' diameters and maturities follow.
FSH, E2, BRAKE, SINCE, CLOCK, TISSUE, CAPACITY, AGE, LYSED = 0, 1, 2, 3, 4, 5, 7, 9, 11
GNRH, PGF, FSH_DEPOT, E2_DEPOT, INSERT, ADDED, ABLATE, LARGEST, LEVELS = range(13, 22)
PLACES = {
    "fsh": FSH, "e2": E2, "surge_brake": BRAKE, "since_surge": SINCE, "uterine_clock": CLOCK,
    "luteal_tissue": slice(TISSUE, CAPACITY), "luteal_capacity": slice(CAPACITY, AGE), "luteal_age": slice(AGE, LYSED),
    "luteolysed": slice(LYSED, GNRH), "treatment": slice(GNRH, LEVELS),
}  # fmt: skip
compiled = numba.njit(fastmath=True, error_model="numpy", nogil=True, cache=True)


@compiled
def progesterone(p: np.record, y: np.ndarray) -> float:
    return (
        p.p4_base + p.p4_output * (y[TISSUE] + y[TISSUE + 1]) + p.insert_level * y[INSERT]
    ) / p.steroid_clearance + y[ADDED]


@compiled
def rates(p: np.record, y: np.ndarray, n: int, traits: np.ndarray, dy: np.ndarray) -> None:
    """The rows of `traits` are the vigour, the need for FSH, whether luteinised, and two rows of scratch."""
    p4, total, inhibin, secreting = progesterone(p, y), 0.0, 0.0, 0.0
    pulses = 1 / (1 + (p4 * (1 + (y[E2] / p.e2_synergy) ** 4) / p.p4_pulses) ** 4)
    on_lh = p.luteal_growth + (p.lh_growth - p.luteal_growth) * pulses
    rivalry = p.competition * np.exp(p.luteal_competition * (1 - pulses))
    sizes, maturities, growths, ageings = y[LEVELS:], y[LEVELS + n :], dy[LEVELS:], dy[LEVELS + n :]
    for i in range(n):
        traits[3, i] = (1 - traits[2, i]) / (1 + (maturities[i] / p.atresia_maturity) ** 16)
        traits[4, i] = (traits[3, i] * sizes[i] / p.deviation_size) ** 20
        total += traits[4, i]
    for i in range(n):
        x, s, health, claim = sizes[i], maturities[i], traits[3, i], traits[4, i]
        lh = claim / (1 + claim + rivalry * (total - claim))
        receptors = claim / (1 + claim)
        need = traits[1, i] * (x + p.small_need) * (1 + p.large_need * receptors)
        support = 1 - (1 - lh) / (1 + (y[FSH] * x / need) ** 8)
        paced = lh + p.lh_pacing * (receptors * support - lh)
        gain = (
            p.growth_rate
            * traits[0, i]
            * health
            * (support + paced * (on_lh - 1))
            * (1 - (x / p.full_size) ** 4)
        )
        growths[i] = gain - p.regression_rate * x / (
            (1 + (p.regression_maturity / s) ** 16) * (x + p.regression_taper)
        )
        ageing = (
            p.starved_ageing * (1 - support) / (1 + p.protection * receptors)
            + p.luteal_ageing * lh * (1 - pulses)
            + p.atretic_ageing * (1 - health)
        )
        ageings[i] = (1 - traits[2, i]) * (1 - s) * (p.ageing + ageing)
        inhibin += health * x / (1 + (p.inhibin_size / x) ** 6)
        secreting += health * receptors * support * x * x / (1 + (s / p.e2_maturity) ** 4)
    unblocked = 1 / (1 + (p4 / p.p4_block) ** 8)
    dy[GNRH], dy[FSH_DEPOT] = -p.gnrh_clearance * y[GNRH], -p.fsh_absorption * y[FSH_DEPOT]
    dy[E2_DEPOT], dy[SINCE] = -p.e2_absorption * y[E2_DEPOT], 1.0
    released = p.fsh_base + p.fsh_range / (
        1 + (p.inhibin_output * inhibin + p.e2_feedback * y[E2]) ** 3
    )
    dy[FSH] = p.fsh_clearance * (released - y[FSH]) - p.fsh_dose * dy[FSH_DEPOT]
    secreted = p.e2_base + p.e2_output * (p.luteal_e2 + (1 - p.luteal_e2) * pulses) * secreting
    dy[E2] = p.e2_turnover * (secreted - p.steroid_clearance * y[E2]) - p.e2_dose * dy[E2_DEPOT]
    ready = unblocked * y[SINCE] ** 8 / (y[SINCE] ** 8 + p.surge_refill**8)
    drive = p.surge_rate * ready / (1 + (p.surge_e2 / y[E2]) ** 8) - p.gnrh_potency * dy[GNRH] / (
        1 + p.gnrh_damping * p4
    )
    dy[BRAKE] = p.surge_recovery * (1 - y[BRAKE]) - drive
    dy[CLOCK] = 1 - unblocked - p.uterine_reset * unblocked * y[CLOCK]
    for k in range(2):
        growth = p.luteal_rate * (1 - y[TISSUE + k] / y[CAPACITY + k])
        tissue, lysed = y[TISSUE + k], y[LYSED + k]
        dy[TISSUE + k] = tissue * ((1 - lysed) * growth - lysed * p.luteolysis_rate)
        viable = tissue**2 / (tissue**2 + 0.01**2)
        dy[LYSED + k] = (
            -p.luteal_recovery * viable * lysed / (1 + (y[AGE + k] / p.committed_days) ** 6)
        )
        dy[AGE + k] = 1.0


@compiled
def step(
    p: np.record, y: np.ndarray, n: int, traits: np.ndarray, h: float, work: np.ndarray
) -> None:
    """Leave the result in the first row of `work`."""
    end, stage, slope, size = work[0], work[1], work[2], LEVELS + 2 * n
    for i in range(size):
        end[i] = stage[i] = y[i]
    for weight, reach in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
        rates(p, stage, n, traits, slope)
        for i in range(size):
            end[i] += h * weight * slope[i]
            stage[i] = y[i] + h * reach * slope[i]


@compiled
def luteolysis(p: np.record, y: np.ndarray, dose: float) -> None:
    for k in range(2):
        if dose * (y[AGE + k] / p.refractory_days) ** 4 >= 1:
            y[LYSED + k] = 1 - (1 - y[LYSED + k]) * p.pgf_half / (p.pgf_half + dose)


@compiled
def ovulation(p: np.record, y: np.ndarray, count: float) -> None:
    first, second = y[LYSED] < 0.5, y[LYSED + 1] < 0.5
    y[TISSUE + 1], y[TISSUE] = y[TISSUE] + y[TISSUE + 1], p.luteal_start * np.sqrt(count)
    y[CAPACITY + 1], y[CAPACITY] = (
        max(y[CAPACITY] * first + y[CAPACITY + 1] * second, 1.0),
        np.sqrt(count),
    )
    y[AGE + 1], y[AGE] = max(y[AGE] * (y[LYSED] < 1), y[AGE + 1] * (y[LYSED + 1] < 1)), 0.0
    y[LYSED + 1], y[LYSED] = min(y[LYSED], y[LYSED + 1]), 0.0


@compiled
def one_cow(
    p: np.record,
    y: np.ndarray,
    n: int,
    traits: np.ndarray,
    left: float,
    longest: float,
    work: np.ndarray,
) -> bool:
    """Return whether her luteinised follicles ovulated.

    Until then they do nothing, so they need not be taken out.
    """
    awaiting, ovulated = traits[2, :n].sum(), False
    while left > 1e-12:
        h = min(left, longest / 25 if y[GNRH] > 1e-9 else longest)
        h = min(h, max(p.ovulation_delay - y[SINCE], 0.0)) if awaiting else h
        step(p, y, n, traits, h, work)
        surges, releases = work[0, BRAKE] <= 0, work[0, CLOCK] >= p.uterine_days
        if surges or releases:
            place, level = (BRAKE, 0.0) if surges else (CLOCK, p.uterine_days)
            for _ in range(2):
                h *= (level - y[place]) / (work[0, place] - y[place])
                step(p, y, n, traits, h, work)
        y[: LEVELS + 2 * n], left = work[0, : LEVELS + 2 * n], left - h
        if surges:
            y[BRAKE], y[GNRH] = 1.0, 0.0
            if not awaiting:
                y[SINCE], y[FSH] = 0.0, y[FSH] + p.fsh_surge
                needed = p.ovulatory_size + p.weak_surge / (
                    1 + (p.p4_block / progesterone(p, y)) ** 8
                )
                for i in range(n):
                    if (
                        y[LEVELS + i] >= needed
                        and y[LEVELS + n + i] < p.atresia_maturity
                        and not ovulated
                    ):
                        traits[2, i], awaiting = 1.0, awaiting + 1
        elif releases:
            y[CLOCK] -= 1
            luteolysis(p, y, 1.0)
        elif awaiting and y[SINCE] >= p.ovulation_delay - 1e-12:
            ovulation(p, y, awaiting)
            awaiting, ovulated = 0.0, True
    return ovulated


@compiled
def all_cows(
    cows: np.ndarray,
    levels: np.ndarray,
    follicles: np.ndarray,
    present: np.ndarray,
    lengths: np.ndarray,
    longest: float,
) -> None:
    """The first axis of `follicles` is the diameter, the maturity, and the first three traits."""
    slots = present.shape[1]
    y, work, traits = (
        np.zeros(LEVELS + 2 * slots),
        np.zeros((3, LEVELS + 2 * slots)),
        np.zeros((5, slots)),
    )
    for c in range(len(cows)):
        y[:LEVELS] = levels[c]
        if y[ABLATE] or y[LARGEST]:
            sizes = follicles[0, c] * present[c]
            for i in range(slots):
                if present[c, i] and (
                    0 < y[ABLATE] <= sizes[i] or np.sum(sizes > sizes[i]) < y[LARGEST]
                ):
                    present[c, i], follicles[4, c, i] = False, 0.0
        luteolysis(cows[c], y, y[PGF])
        y[PGF] = y[ABLATE] = y[LARGEST] = 0.0
        used = np.flatnonzero(present[c])
        n = len(used)
        for k, i in enumerate(used):
            y[LEVELS + k], y[LEVELS + n + k] = follicles[0, c, i], follicles[1, c, i]
            traits[0, k], traits[1, k], traits[2, k] = (
                follicles[2, c, i],
                follicles[3, c, i],
                follicles[4, c, i],
            )
        ovulated = one_cow(cows[c], y, n, traits, lengths[c], longest, work)
        for k, i in enumerate(used):
            follicles[0, c, i], follicles[1, c, i], follicles[4, c, i] = (
                y[LEVELS + k],
                y[LEVELS + n + k],
                traits[2, k],
            )
            present[c, i] = not (ovulated and traits[2, k])
        levels[c] = y[:LEVELS]


class NumbaEngine:
    """An engine for a `Cohort`, for one model, with steps of at most `longest` days."""

    def __init__(self, model: fj.ClosedCycle, longest: float) -> None:
        self._constants, self._longest = model.parameters(), longest

    @functools.cache  # noqa: B019
    def _typical(self, count: int) -> np.ndarray:
        return np.array(
            [tuple(self._constants.values())] * count, [(name, float) for name in self._constants]
        )

    def __call__(
        self,
        _: fj.ClosedCycle,
        traits: Mapping[str, np.ndarray],
        state: Ovaries,
        dose: np.ndarray,
        lengths: np.ndarray,
    ) -> Advanced:
        cows, levels, present = (
            self._typical(len(lengths)).copy(),
            np.empty((len(lengths), LEVELS)),
            state.number > 0,
        )
        for name, values in traits.items():
            cows[name] = values
        for name, place in PLACES.items():
            levels[:, place] = state.levels[name]
        levels[:, GNRH:] += dose
        follicles = np.array([*state[1:5], state.levels["luteinised"]])
        all_cows(cows, levels, follicles, present, lengths, self._longest)
        after = {name: levels[:, place] for name, place in PLACES.items()} | {
            "luteinised": follicles[4]
        }
        after["awaiting"] = np.sum(follicles[4] * present, axis=1)
        tissue = after["luteal_tissue"].sum(axis=1)
        secreted = (
            cows["p4_base"] + cows["p4_output"] * tissue + cows["insert_level"] * levels[:, INSERT]
        )
        series = {
            "estradiol": levels[:, E2],
            "progesterone": secreted / cows["steroid_clearance"] + levels[:, ADDED],
        }
        series |= {
            "fsh": levels[:, FSH],
            "corpus_luteum": cows["luteal_diameter"] * np.cbrt(tissue),
        }
        return Advanced(follicles[0], follicles[1], present, after, series)
