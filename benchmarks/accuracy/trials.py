"""Print the manual's table of published experiments, repeated on simulated cows with the engine of `fj.trial`.

The further experiments are defined here, apart from the calibration, which never sees them. Their
abstracts give no dose in our units, so FSH is given as the usual dose, twice a day. That dose was
set with them in view.
"""

from dataclasses import replace

import numpy as np

from benchmarks.calibration.experiments import (
    Figures,
    NewCohort,
    calibration_figures,
    deviation_day,
    settled,
)
from benchmarks.calibration.published import OF_THE_CYCLE, OF_TREATMENTS, PUBLISHED, measured, score
from benchmarks.calibration.tracks import DOMINANT_MM, Tracks, mean
from follijax.runtime.devices import in_parallel
from follijax.trials.advance import advance
from follijax.trials.cohort import WIDTH, Cohort
from follijax.trials.plan import ANIMALS
from follijax.trials.protocols import protocol_of

COHORTS, SEED = 16, 7  # The calibration draws its seeds from 1,000 upwards.
FURTHER = {
    "FSH from day 1, with PGF2α: ovulations": measured(2.8),
    "FSH from day 5, with PGF2α: ovulations": measured(1.0),
    "Two days of FSH before selection: day of deviation": measured(4.0),
    "Two days of FSH before selection: delay of deviation, days": measured(1.5),
    "FSH on days 5 and 6: shift of wave 2, days": replace(
        measured(0.0), text="none", lower=-0.5, upper=0.5
    ),
    "Superovulation with a dominant follicle: ovulations": measured(7.1, 8, 1.8),
    "Superovulation without one: ovulations": measured(13.5, 6, 1.4),
    "Insert with estradiol benzoate: days to a new wave": replace(
        measured(4.2), text="4.2 (64 in both groups)"
    ),
    "Insert with GnRH: days to a new wave": replace(measured(2.7), text="2.7 (64 in both groups)"),
}


def fsh(first: float, days: int) -> list[tuple]:
    return [(first + half / 2, "fsh") for half in range(2 * days)]


def further_figures(new_cohort: NewCohort) -> Figures:
    def record(cohort: Cohort, days: int, *rows: tuple) -> Tracks:
        return Tracks(cohort, days, protocol_of("experiment", rows).doses())

    def ovulations(days: int, *rows: tuple) -> float:
        return mean(np.isfinite(record(heifers, days, *rows).ovulated_on).sum(axis=1))

    def next_wave(tracks: Tracks, after: float) -> float:
        is_new = (tracks.maximum >= DOMINANT_MM) & (tracks.emergence > after)
        return mean(np.where(is_new, tracks.emergence, np.inf).min(axis=1))

    heifers, any_day = settled(new_cohort("heifers")), settled(new_cohort("heifers"), 0, 21)
    control, early, late = (record(heifers, 18, *rows) for rows in ([], fsh(0.5, 2), fsh(5, 2)))
    deviation = [
        mean(deviation_day(*map(tracks.curves, tracks.first_wave()))) for tracks in (control, early)
    ]
    values = [
        ovulations(11, *fsh(1, 4), (5, "pgf")),
        ovulations(14, *fsh(5, 4), (8, "pgf")),
        deviation[1],
        deviation[1] - deviation[0],
        next_wave(late, 3) - next_wave(control, 3),
        ovulations(16, *fsh(7, 4), (10, "pgf")),
        ovulations(16, (5, "ablate-largest"), *fsh(7, 4), (10, "pgf")),
        *(
            next_wave(record(any_day, 16, (0, "insert", 1, 8), (0, name)), 0)
            for name in ("estradiol", "gnrh")
        ),
    ]
    return dict(zip(FURTHER, values, strict=True))


def figures_of(index: int) -> Figures:
    def new_cohort(kind: str) -> Cohort:
        return Cohort(ANIMALS[kind](), advance, SEED, index)

    return calibration_figures(new_cohort) | further_figures(new_cohort)


def main() -> None:
    cohorts = list(in_parallel(figures_of, range(COHORTS)))
    ours = {name: mean([figures[name] for figures in cohorts]) for name in cohorts[0]}
    print(f"{COHORTS * WIDTH} cows.")
    for table in (OF_THE_CYCLE, OF_TREATMENTS, FURTHER):
        print("\n| experiment and figure | published | ours | agrees |\n|---|---|---|---|")
        for name, figure in table.items():
            digits = 2 if abs(ours[name]) < 2 else 1
            shown = f"{ours[name]:.0%}" if figure.is_share else f"{ours[name]:.{digits}f}"
            verdict = "yes" if figure.agrees(ours[name]) else "**no**"
            print(f"| {name} | {figure.text} | {shown} | {verdict} |")
        print("\n{} of {} figures agree.".format(*score(ours, table)))
    print("In all, {} of {} calibrated figures agree.".format(*score(ours, PUBLISHED)))
    print(
        {name: round(value, 3) for name, value in ours.items() if name not in PUBLISHED | FURTHER}
    )


if __name__ == "__main__":
    main()
