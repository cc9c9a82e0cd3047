"""The published experiments to which the closed cycle is calibrated, each repeated on simulated cows.

Day 0 is ovulation. published.py has the figures.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.calibration.tracks import DOMINANT_MM, Tracks, mean, plateau, regression_rate
from benchmarks.calibration.treatments import treatment_figures
from follijax.trials.cohort import Cohort
from follijax.trials.protocols import protocol_named

Figures = dict[str, float]
NewCohort = Callable[[str], Cohort]
"""Returns an unsettled cohort of "heifers" or "lactating" cows."""


def settled(cohort: Cohort, earliest: float = 0.0, latest: float | None = None) -> Cohort:
    cohort.settle(earliest + ((latest or earliest) - earliest) * cohort.place_in_range)
    return cohort


def undisturbed(label: str, record: Tracks) -> Figures:
    day, follicle = record.first_ovulation()
    cycles, in_cycle = np.isfinite(day), record.days < day[:, None]
    waves = np.isfinite(record.wave_days(record.emergence[record.cows, follicle])).sum(axis=1)[
        cycles
    ]
    progesterone = record.series["progesterone"] * in_cycle
    # Luteolysis is dated to the last sample with half of the peak, and ovulation to the first scan
    # that shows it.
    luteolysis = np.max(
        record.days * (progesterone >= progesterone.max(axis=1, keepdims=True) / 2), axis=1
    )
    count = np.sum(record.ovulated_on == day[:, None], axis=1)
    figures = {
        "cycle, days": mean(day),
        **{
            f"{word} waves": mean(waves == k)
            for k, word in enumerate(["one", "two", "three", "four"], 1)
        },
        "luteolysis to ovulation, days": mean(np.ceil(day) - luteolysis),
        "ovulatory follicle, mm": mean(record.maximum[record.cows, follicle][cycles]),
        "peak estradiol, pg/ml": mean((record.series["estradiol"] * in_cycle).max(axis=1)[cycles]),
        "peak progesterone, ng/ml": mean(progesterone.max(axis=1)),
        "multiple ovulation": mean(count[cycles] > 1),
        "ovulate within 30 days": mean(day <= 30),
        "standard deviation of the cycle, days": float(np.std(day.clip(0, record.days[-1]))),
    }
    return {f"{label}: {name}": value for name, value in figures.items()}


def deviation_day(dominant: np.ndarray, subordinate: np.ndarray) -> np.ndarray:
    """Return the scan after which the gap between the two follicles widens twice by half a millimetre."""
    widens = np.diff(dominant - subordinate, axis=1) > 0.5
    return np.argmax(widens[:, :-1] & widens[:, 1:] & (dominant[:, :-2] > 6), axis=1)


def first_wave(record: Tracks) -> Figures:
    dominant, subordinate = map(record.curves, record.first_wave())
    day = deviation_day(dominant, subordinate)
    pair = np.array([dominant[record.cows, day], subordinate[record.cows, day]])
    expected = np.argmax(np.maximum(dominant, subordinate) >= 8.5, axis=1).clip(1) - 1
    waves = record.wave_days(record.emergence[record.cows, record.first_ovulation()[1]])
    has_two = np.isfinite(waves).sum(axis=1) == 2
    return {
        "Deviation: day": mean(day),
        "Deviation: largest follicle, mm": mean(pair.max(axis=0)),
        "Deviation: second follicle, mm": mean(pair.min(axis=0)),
        "Deviation: the two change rank": mean((subordinate > dominant)[record.cows, expected]),
        "Two waves: day of the first": mean(waves[has_two, 0]),
        "Two waves: day of the second": mean(waves[has_two, 1]),
        "Two waves: first dominant follicle, mm": mean(dominant.max(axis=1)[has_two]),
        "Two waves: day on which it stops growing": mean(plateau(dominant)[0][has_two]),
        "Two waves: day on which it starts to shrink": mean(plateau(dominant)[1][has_two]),
        "Subordinate: maximum, mm": mean(subordinate.max(axis=1)),
        "Subordinate: day on which it stops growing": mean(plateau(subordinate)[0]),
        "Subordinate: day on which it starts to shrink": mean(plateau(subordinate)[1]),
        "Subordinate: day of the next wave": mean(waves[:, 1]),
        "Regression: dominant, mm a day": regression_rate(dominant),
        "Regression: subordinate, mm a day": regression_rate(subordinate),
        "First wave: follicles of 4 mm or more": mean(
            np.sum((record.emergence > -2) & (record.emergence < 3), axis=1)
        ),
    }


def ablation(on_day_3: Cohort) -> Figures:
    """One, two or three of the largest follicles are removed.

    The first to reach 10 mm afterwards is dominant.
    """
    sizes, wins, figures = [], [], {}
    for count, days in ((1, 12), (2, 7), (3, 7)):
        record = Tracks(on_day_3, days, {3: {"ablate_largest": count}})
        left = np.argmax(record.diameter[:, :, 0] * (record.diameter[:, :, 1] > 0), axis=1)
        curves, later = record.curves(left), record.diameter[:, :, 1:]
        first_day = np.argmax(later.max(axis=1) >= DOMINANT_MM, axis=1)
        is_single = later.max(axis=(1, 2)) >= DOMINANT_MM
        sizes.append(curves[is_single, 0])
        wins.append((np.argmax(later[record.cows, :, first_day], axis=1) == left)[is_single])
        if count == 1:
            next_wave = np.where(
                (record.maximum >= DOMINANT_MM) & (record.emergence > 0), record.emergence, np.inf
            )
            figures = {
                "Dominant destroyed on day 3: subordinate's maximum, mm": mean(curves.max(axis=1)),
                "Dominant destroyed on day 3: day of that maximum": 3 + mean(curves.argmax(axis=1)),
                "Dominant destroyed on day 3: day of the next wave": 3
                + mean(next_wave.min(axis=1)),
            }
    size, won = np.concatenate(sizes), np.concatenate(wins)
    return figures | {
        "Ablation at deviation: largest left, over 7 mm, becomes dominant": mean(won[size > 7]),
        "Ablation at deviation: largest left, under 7 mm, becomes dominant": mean(won[size < 7]),
    }


def prostaglandin(control: Tracks, later: Callable[[int], Cohort]) -> Figures:
    first, figures = (control.emergence > -4) & (control.emergence < 3), {}
    for given in (5, 8, 12):
        record = Tracks(later(given), 9, {given: {"pgf": 1}})
        day, follicle = record.first_ovulation()
        of_first = np.isfinite(day) & first[record.cows, follicle.clip(0, first.shape[1] - 1)]
        figures[f"PGF2α on day {given}: first wave ovulates"] = mean(of_first[np.isfinite(day)])
        figures[f"PGF2α on day {given}: ovulate within 9 days"] = mean(np.isfinite(day))
        figures[f"PGF2α on day {given}: days to ovulation"] = mean(day)
        if given == 8:
            curves, label = record.curves(follicle), "PGF2α on day 8, second study"
            figures[f"{label}: first wave ovulates"] = mean(of_first[np.isfinite(day)])
            figures[f"{label}: days to that ovulation"] = mean(day[of_first])
            figures[f"{label}: growth until then, mm"] = mean(
                (curves.max(axis=1) - curves[:, 0])[of_first]
            )
            figures[f"{label}: days to an ovulation of wave 2"] = mean(day[~of_first])
    young = Tracks(later(3), 9, {3: {"pgf": 1}})
    figures["PGF2α on day 3: ovulate within 9 days"] = mean(np.isfinite(young.first_ovulation()[0]))
    return figures


def inserts(on_day_13: Cohort) -> Figures:
    """The inserts stay from day 14 to day 28 after estrus, which is a day before ovulation."""
    figures = {}
    for count, label in ((1, "One insert"), (2, "Two inserts")):
        record = Tracks(on_day_13, 23, {13: {"insert": count}, 27: {"insert": -count}})
        day, follicle = record.first_ovulation()
        figures[f"{label}: cycle, days"] = 13 + mean(day)
        figures[f"{label}: progesterone, ng/ml"] = mean(record.series["progesterone"][:, 10:15])
        figures[f"{label}: ovulatory follicle, mm"] = mean(
            record.maximum[record.cows, follicle][np.isfinite(day)]
        )
        # The natural corpus luteum is gone by day 20, so a follicle that emerges later is of a new
        # wave.
        persists = np.isfinite(day) & (record.emergence[record.cows, follicle] < 20 - 13)
        figures[f"{label}: the follicle persists and ovulates"] = mean(persists)
    one, two = (
        figures[f"{label}: ovulatory follicle, mm"] for label in ("One insert", "Two inserts")
    )
    return figures | {"Two inserts: smaller follicle than with one, mm": one - two}


def ovsynch(any_day: Cohort) -> Figures:
    record = Tracks(any_day, 11, protocol_named("ovsynch").doses())
    after_pgf, progesterone = record.first_ovulation(7)[0], record.series["progesterone"]
    return {
        "Ovsynch: ovulate to the first GnRH": mean(record.first_ovulation()[0] <= 2),
        "Ovsynch: luteolysis": mean(progesterone[:, 9] < 1),
        "Ovsynch: ovulate to the second GnRH": mean((after_pgf > 9) & (after_pgf <= 11)),
        "Ovsynch: ovulate before it": mean(after_pgf <= 9),
        "Ovsynch: no ovulation within 48 hours": mean(after_pgf > 11),
    }


def advanced(cohort: Cohort, days: int) -> Cohort:
    cohort = cohort.copy()
    cohort.live(days - round(cohort.day[0]), {})
    cohort.ovulations = []
    return cohort


def calibration_figures(new_cohort: NewCohort) -> Figures:
    """Return every figure of `PUBLISHED`, and some that the calibration keeps plausible."""
    heifers, cows = settled(new_cohort("heifers")), settled(new_cohort("lactating"))
    control, on_day = Tracks(heifers, 32), {0: heifers}
    for day in (3, 5, 8, 12, 13):
        on_day[day] = advanced(on_day[max(on_day)], day)
    figures = (
        undisturbed("Heifers", control)
        | undisturbed("Lactating", Tracks(cows, 32))
        | first_wave(control)
    )
    figures |= (
        ablation(on_day[3]) | prostaglandin(control, on_day.__getitem__) | inserts(on_day[13])
    )
    any_day = cows.postponed(21 * cows.place_in_range)
    return (
        figures
        | ovsynch(any_day)
        | treatment_figures(heifers, cows, any_day, control)
        | {
            "GnRH on day 6: ovulate": mean(
                Tracks(advanced(cows, 6), 2, {6: {"gnrh": 1}}).first_ovulation()[0] <= 2
            ),
            "No insert: cycle, days": figures["Heifers: cycle, days"],
            "Estradiol before ovulation: peak, pg/ml": figures["Heifers: peak estradiol, pg/ml"],
        }
    )
