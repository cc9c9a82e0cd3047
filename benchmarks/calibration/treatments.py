"""The experiments on GnRH, PGF2α, estradiol and co-dominance, repeated on simulated cows.

Here a follicle is dominant if it grows past 10 mm, and it emerged on its last daily scan at 5 mm or
less. Daily scans find an ovulation up to a day late, so an experiment's day 6 is days 6 to 7.
"""

import numpy as np

from benchmarks.calibration.tracks import DOMINANT_MM, Tracks, mean
from follijax.trials.cohort import Cohort
from follijax.trials.protocols import protocol_of

Figures = dict[str, float]

_EMERGES_MM = 5.0
_SAME_WAVE_DAYS = 3


def treated(cohort: Cohort, days: int, *rows: tuple) -> Tracks:
    return Tracks(cohort, days, protocol_of("experiment", rows).doses())


def emergence_days(record: Tracks) -> np.ndarray:
    """Return the day for each dominant follicle: -1 if it had passed 5 mm by day 0, and else infinity."""
    cows, follicles = np.nonzero(record.maximum > DOMINANT_MM)
    curves = record.diameter[cows, follicles]
    first_larger = np.argmax(curves > _EMERGES_MM, axis=1)
    days = np.full(record.maximum.shape, np.inf)
    days[cows, follicles] = np.where(curves[:, 0] > DOMINANT_MM, np.inf, first_larger - 1)
    return days


def days_to_a_new_wave(record: Tracks) -> float:
    days = emergence_days(record)
    return mean(np.where(days >= 0, days, np.inf).min(axis=1))


def co_dominance(control: Tracks) -> Figures:
    days = emergence_days(control)
    figures = {}
    for wave in (1, 2):
        first = days.min(axis=1, keepdims=True)
        in_wave = np.isfinite(days) & (days <= first + _SAME_WAVE_DAYS)
        counts = in_wave.sum(axis=1)
        figures[f"Two follicles pass 10 mm: wave {wave}"] = mean(counts[counts > 0] > 1)
        days = np.where(in_wave, np.inf, days)
    return figures


def gnrh_in_heifers(on_day_3: Cohort, on_day_6: Cohort) -> Figures:
    records = {
        3: treated(on_day_3, 2, (0, "gnrh")),
        6: treated(on_day_6, 12, (0, "gnrh")),
        9: treated(on_day_6.postponed(3), 2, (0, "gnrh")),
    }
    figures = {
        f"GnRH in heifers, day {day}: ovulate": mean(record.first_ovulation()[0] <= 1.5)
        for day, record in records.items()
    }
    return figures | {"GnRH in heifers, day 6: days to a new wave": days_to_a_new_wave(records[6])}


def twins_by_progesterone(any_day: Cohort) -> Figures:
    """Two rounds of Ovsynch with an insert. Further PGF2α keeps progesterone low in the second."""

    def synch(day: int) -> list[tuple]:
        return [(day, "insert", 1, 7), (day, "gnrh"), (day + 7, "pgf"), (day + 9, "gnrh")]

    on_day_11 = treated(any_day, 11, *synch(0)).cohort
    further = {"high": (), "low": (11, 11.5, 12, 16, 18, 18.5, 19)}
    figures = {}
    for level, days in further.items():
        record = treated(on_day_11, 16, *synch(16), *((day, "pgf") for day in days))
        counts = np.sum((record.ovulated_on > 25 - 11) & (record.ovulated_on <= 27 - 11), axis=1)
        figures[f"Multiple ovulation, {level} progesterone"] = mean(counts[counts > 0] > 1)
    return figures


def luteolysis_in_ovsynch(any_day: Cohort) -> Figures:
    """It is progesterone under 0.5 ng/ml at the last GnRH, among cows with 1 ng/ml or more on day 7."""
    on_day_7 = treated(any_day, 7, (0, "gnrh")).cohort
    figures = {}
    for label, days in {"one dose": (7,), "two doses": (7, 8)}.items():
        record = treated(on_day_7, 3, *((day, "pgf") for day in days), (9.33, "gnrh"))
        first, _, on_day_9, on_day_10 = record.series["progesterone"].T
        at_gnrh = on_day_9**0.67 * on_day_10**0.33
        figures[f"Luteolysis in Ovsynch: {label}"] = mean(at_gnrh[first >= 1] < 0.5)
    return figures


def young_corpus_luteum(on_day_2_9: Cohort) -> Figures:
    """Day 1 is five days after GnRH. Luteolysis is full if the cow ovulates within a week."""
    arms = {
        "": [(1, "pgf")],
        ", a double dose": [(1, "pgf", 2)],
        ", two doses": [(0.67, "pgf"), (1, "pgf")],
    }
    records = {label: treated(on_day_2_9, 8, *rows) for label, rows in arms.items()}
    figures = {
        f"PGF2α 5 days after GnRH{label}: full luteolysis": mean(record.first_ovulation()[0] <= 8)
        for label, record in records.items()
    }
    level = mean(records[", two doses"].series["progesterone"][:, 2])
    return figures | {"PGF2α 5 days after GnRH, two doses: progesterone a day later, ng/ml": level}


def pgf_on_day_6(label: str, on_day_6: Cohort) -> Figures:
    record = treated(on_day_6, 9, (0, "pgf"))
    day, follicle = record.first_ovulation()
    counts = np.sum(record.ovulated_on == day[:, None], axis=1) * np.isfinite(day)
    figures = {
        "days to ovulation": mean(np.ceil(day)),
        "ovulatory follicle, mm": mean(record.maximum[record.cows, follicle][counts == 1]),
        "multiple ovulation": mean(counts[counts > 0] > 1),
    }
    return {f"PGF2α on day 6 in {label}: {name}": value for name, value in figures.items()}


def estradiol_benzoate(on_day_6_4: Cohort) -> Figures:
    return {
        f"Ablation with {dose} mg of estradiol benzoate: days to a new wave": days_to_a_new_wave(
            treated(on_day_6_4, 12, (0, "ablate", 5), (0, "estradiol", dose))
        )
        for dose in (0, 1, 2, 4)
    }


def treatment_figures(heifers: Cohort, cows: Cohort, any_day: Cohort, control: Tracks) -> Figures:
    """`heifers` and `cows` have just ovulated, and `control` follows the heifers untreated."""
    on_day_2_9 = heifers.postponed(2.9)
    on_day_3 = on_day_2_9.postponed(0.1 + heifers.place_in_range)
    on_day_6 = on_day_3.postponed(3)
    return (
        gnrh_in_heifers(on_day_3, on_day_6)
        | co_dominance(control)
        | twins_by_progesterone(any_day)
        | luteolysis_in_ovsynch(any_day)
        | young_corpus_luteum(on_day_2_9)
        | pgf_on_day_6("heifers", on_day_6)
        | pgf_on_day_6("lactating cows", cows.postponed(6 + cows.place_in_range))
        | estradiol_benzoate(on_day_2_9.postponed(3.5))
    )
