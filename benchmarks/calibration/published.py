"""The published figures against which the closed cycle is judged, and the rule of agreement.

They were read from the abstracts. docs/trials.md names the sources.
"""

import dataclasses

import numpy as np
from scipy import stats

POINTS, DAYS_OR_MM = 0.07, 0.5
"""The least half-width of the accepted range, for a share and for a mean."""
# Half a unit would mean nothing for a hormone or a rate, so they get a share of their value.
_OF_A_LEVEL = 0.1


@dataclasses.dataclass(frozen=True)
class Published:
    """A figure as it is printed and as a number, with its 95% interval where the abstract allows one."""

    text: str
    value: float
    lower: float
    upper: float
    least_margin: float

    @property
    def is_share(self) -> bool:
        return self.least_margin == POINTS

    @property
    def accepted(self) -> tuple[float, float]:
        """Return the interval, widened to the least margin on either side."""
        return min(self.lower, self.value - self.least_margin), max(
            self.upper, self.value + self.least_margin
        )

    def agrees(self, ours: float) -> bool:
        lower, upper = self.accepted
        return lower <= ours <= upper


def measured(value: float, n: int | None = None, sem: float = 0.0) -> Published:
    half = stats.t.ppf(0.975, n - 1) * sem if n else 0.0
    text = f"{value:g}" + (f" ± {sem:.2g}" if sem else "") + (f" (n = {n})" if n else "")
    return Published(text, value, value - half, value + half, DAYS_OR_MM)


def level(value: float, n: int | None = None, sem: float = 0.0) -> Published:
    return dataclasses.replace(measured(value, n, sem), least_margin=_OF_A_LEVEL * value)


def level_between(lower: float, upper: float) -> Published:
    return Published(f"{lower} to {upper}", (lower + upper) / 2, lower, upper, 0.0)


def share(count: int, n: int) -> Published:
    interval = stats.binomtest(count, n).proportion_ci(method="wilson")
    return Published(
        f"{count / n:.0%} ({count} of {n})", count / n, interval.low, interval.high, POINTS
    )


def percent(value: float, n: int) -> Published:
    nearest = share(round(value * n / 100), n)
    return dataclasses.replace(nearest, text=f"{value:g}% (n = {n})", value=value / 100)


OF_THE_CYCLE = {
    "Heifers: cycle, days": measured(22.0, 27, 0.4),
    "Heifers: two waves": share(15, 27),
    "Heifers: three waves": share(9, 27),
    "Heifers: four waves": share(3, 27),
    "Heifers: luteolysis to ovulation, days": measured(4.6, 27, 0.1),
    "Heifers: ovulatory follicle, mm": measured(14.9, 27, 0.2),
    "Heifers: peak estradiol, pg/ml": level(11.3, 27, 0.6),
    "Heifers: peak progesterone, ng/ml": level(7.3, 27, 0.4),
    "Heifers: multiple ovulation": percent(1.9, 54),
    "Lactating: cycle, days": measured(22.9, 14, 0.7),
    "Lactating: two waves": share(11, 14),
    "Lactating: three waves": share(2, 14),
    "Lactating: four waves": share(1, 14),
    "Lactating: luteolysis to ovulation, days": measured(5.2, 14, 0.2),
    "Lactating: ovulatory follicle, mm": measured(16.8, 14, 0.5),
    "Lactating: peak estradiol, pg/ml": level(7.9, 14, 0.8),
    "Lactating: peak progesterone, ng/ml": level(5.6, 14, 0.5),
    "Lactating: multiple ovulation": percent(17.9, 28),
    "Deviation: day": measured(2.8, 33, 0.2),
    "Deviation: largest follicle, mm": measured(8.5, 33, 0.2),
    "Deviation: second follicle, mm": measured(7.2, 33, 0.2),
    "Deviation: the two change rank": Published("16% to 37%", 0.265, 0.16, 0.37, POINTS),
    "Two waves: day of the first": measured(0.2, 10),
    "Two waves: day of the second": measured(10.0, 10),
    "Two waves: first dominant follicle, mm": measured(15.8, 10, 0.8),
    "Two waves: day on which it stops growing": measured(7.0, 10),
    "Two waves: day on which it starts to shrink": measured(11.0, 10),
    "Subordinate: maximum, mm": measured(8.0, 7),
    "Subordinate: day on which it stops growing": measured(3.1, 7),
    "Subordinate: day on which it starts to shrink": measured(5.7, 7),
    "Subordinate: day of the next wave": measured(9.3, 7),
    "Regression: dominant, mm a day": level(1.1),
    "Regression: subordinate, mm a day": level(1.2),
    "Dominant destroyed on day 3: subordinate's maximum, mm": measured(11.7, 7),
    "Dominant destroyed on day 3: day of that maximum": measured(9.2, 7),
    "Dominant destroyed on day 3: day of the next wave": measured(6.4, 7),
    "Ablation at deviation: largest left, over 7 mm, becomes dominant": share(14, 15),
    "Ablation at deviation: largest left, under 7 mm, becomes dominant": share(0, 10),
    "PGF2α on day 5: first wave ovulates": share(5, 5),
    "PGF2α on day 5: days to ovulation": measured(3.0, 5),
    "PGF2α on day 8: first wave ovulates": share(6, 6),
    "PGF2α on day 12: first wave ovulates": share(0, 4),
    "PGF2α on day 8, second study: first wave ovulates": share(14, 17),
    "PGF2α on day 8, second study: days to that ovulation": measured(4.2, 14),
    "PGF2α on day 8, second study: growth until then, mm": measured(2.3, 14),
    "PGF2α on day 8, second study: days to an ovulation of wave 2": measured(6.3, 3),
    "PGF2α 5 days after GnRH: full luteolysis": share(0, 6),
    "No insert: cycle, days": measured(21.0),
    "One insert: cycle, days": measured(30.0),
    "One insert: progesterone, ng/ml": level_between(0.9, 2.1),
    "One insert: the follicle persists and ovulates": Published("all", 1.0, 1.0, 1.0, POINTS),
    "Two inserts: cycle, days": measured(31.0),
    "Two inserts: progesterone, ng/ml": level_between(3.7, 4.9),
    "Ovsynch: ovulate to the first GnRH": percent(64, 156),
    "Ovsynch: luteolysis": percent(93, 156),
    "Ovsynch: ovulate to the second GnRH": percent(87, 156),
    "Ovsynch: ovulate before it": percent(6, 156),
    "Ovsynch: no ovulation within 48 hours": percent(7, 156),
    "GnRH on day 6: ovulate": share(29, 32),
    "Estradiol before ovulation: peak, pg/ml": level_between(7.6, 12.1),
}


OF_TREATMENTS = {
    "GnRH in heifers, day 3: ovulate": share(8, 9),
    "GnRH in heifers, day 6: ovulate": share(5, 9),
    "GnRH in heifers, day 9: ovulate": share(2, 9),
    "GnRH in heifers, day 6: days to a new wave": measured(2.1, 18, 0.5 / 18**0.5),
    "Two follicles pass 10 mm: wave 1": percent(35, 17),
    "Two follicles pass 10 mm: wave 2": percent(4, 23),
    "Multiple ovulation, high progesterone": percent(4.5, 77),
    "Multiple ovulation, low progesterone": percent(18.6, 77),
    "Luteolysis in Ovsynch: one dose": percent(84.6, 386),
    "Luteolysis in Ovsynch: two doses": percent(95.6, 386),
    "PGF2α 5 days after GnRH: full luteolysis": share(0, 6),
    "PGF2α 5 days after GnRH, a double dose: full luteolysis": share(0, 6),
    "PGF2α 5 days after GnRH, two doses: full luteolysis": share(0, 5),
    "PGF2α 5 days after GnRH, two doses: progesterone a day later, ng/ml": level(0.37, 5, 0.17),
    "PGF2α on day 6 in heifers: days to ovulation": measured(3.8, 28),
    "PGF2α on day 6 in heifers: ovulatory follicle, mm": measured(16.5, 28),
    "PGF2α on day 6 in heifers: multiple ovulation": percent(1.3, 28),
    "PGF2α on day 6 in lactating cows: days to ovulation": measured(4.8, 27),
    "PGF2α on day 6 in lactating cows: ovulatory follicle, mm": measured(18.6, 27, 0.4),
    "PGF2α on day 6 in lactating cows: multiple ovulation": percent(17.9, 27),
    "Ablation with 0 mg of estradiol benzoate: days to a new wave": measured(1.5, 6, 0.2),
    "Ablation with 1 mg of estradiol benzoate: days to a new wave": measured(3.3, 6, 0.3),
    "Ablation with 2 mg of estradiol benzoate: days to a new wave": measured(4.0, 6, 0.6),
    "Ablation with 4 mg of estradiol benzoate: days to a new wave": measured(4.4, 6, 0.4),
}
PUBLISHED = OF_THE_CYCLE | OF_TREATMENTS

SAME_FIGURE = {
    "No insert: cycle, days": "Heifers: cycle, days",
    "Estradiol before ovulation: peak, pg/ml": "Heifers: peak estradiol, pg/ml",
    "PGF2α on day 8, second study: first wave ovulates": "PGF2α on day 8: first wave ovulates",
}
"""Rows that judge one and the same simulated figure. It counts once, and agrees if both rows do."""

# Each source's rows, by how their names begin.
EXPERIMENTS = {
    "cycles": ("Heifers:", "Lactating:", "No insert", "Estradiol before"),
    "deviation": ("Deviation:",),
    "two waves": ("Two waves:",),
    "subordinates": ("Subordinate:", "Dominant destroyed"),
    "regression": ("Regression:",),
    "ablation at deviation": ("Ablation at deviation",),
    "day of PGF2α": ("PGF2α on day 5", "PGF2α on day 8", "PGF2α on day 12"),
    "young corpus luteum": ("PGF2α 5 days",),
    "inserts": ("One insert", "Two inserts"),
    "Ovsynch": ("Ovsynch:",),
    "GnRH in lactating cows": ("GnRH on day 6",),
    "GnRH in heifers": ("GnRH in heifers",),
    "two dominant follicles": ("Two follicles pass",),
    "progesterone and twins": ("Multiple ovulation",),
    "second PGF2α": ("Luteolysis in Ovsynch",),
    "PGF2α on day 6": ("PGF2α on day 6",),
    "estradiol benzoate": ("Ablation with",),
}


def score(figures: dict[str, float], rows: dict[str, Published]) -> tuple[int, int]:
    """Return how many distinct figures of these rows agree, and how many there are."""
    agreeing: dict[str, bool] = {}
    for name, published in rows.items():
        figure = SAME_FIGURE.get(name, name)
        agreeing[figure] = agreeing.get(figure, True) and published.agrees(figures[name])
    return int(sum(agreeing.values())), len(agreeing)


def held_out() -> list[str]:
    """Return the rows of whole experiments, drawn at random, that make up a fifth of the figures."""
    most = len({SAME_FIGURE.get(name, name) for name in PUBLISHED}) // 5
    rows: list[str] = []
    for experiment in np.random.default_rng(0).permutation(list(EXPERIMENTS)):
        more = [name for name in PUBLISHED if name.startswith(EXPERIMENTS[experiment])]
        if len({SAME_FIGURE.get(name, name) for name in rows + more}) <= most:
            rows += more
    return rows
