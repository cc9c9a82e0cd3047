"""The closed cycle for SciPy, written from the manual's equations and sharing no code with the package."""

from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

FSH, E2, BRAKE, CLOCK, GNRH, FSH_DEPOT, E2_DEPOT, NEWEST, OLDER = range(9)
TISSUE, LYSED, HORMONES = slice(7, 9), slice(9, 11), 11


def rising(level, half, power):
    return level**power / (level**power + half**power)


class ScipyCow:
    """One cow, from the parameters and follicles of a model.

    Only the follicles that are present are solved.
    """

    def __init__(self, model, tolerance=1e-8, method="RK45"):
        self.p = p = SimpleNamespace(
            **{k: np.asarray(v)[()] for k, v in vars(model).items() if hasattr(v, "shape")}
        )
        self.options = {"method": method, "rtol": tolerance, "atol": tolerance / 100}
        self.t, self.last_surge, self.inserts, self.added = 0.0, 0.0, 0.0, 0.0
        self.levels = np.r_[
            p.fsh_base + p.fsh_range, p.e2_base / p.steroid_clearance, 1.0, np.zeros(6), 1.0, 1.0
        ]
        self.x, self.s, self.who = p.x0.copy(), p.s0 / p.x0, np.zeros(0, int)
        self.luteinised = np.zeros(len(p.x0), bool)
        self.capacity, self.born = np.ones(2), np.zeros(2)
        self.ovulations = []
        self.agenda = [(day, 0, follicle) for follicle, day in enumerate(p.entry_day)]
        if model.protocol is not None:
            rows = zip(
                np.asarray(model.protocol.days), np.asarray(model.protocol.values), strict=True
            )
            self.agenda += [(day + p.protocol_day, 1, tuple(dose)) for day, dose in rows]

    def progesterone(self, y):
        p = self.p
        made = p.p4_base + p.p4_output * (y[NEWEST] + y[OLDER]) + p.insert_level * self.inserts
        return made / p.steroid_clearance + self.added

    def rates(self, t, y):
        p, (x, s), p4 = self.p, y[HORMONES:].reshape(2, -1), self.progesterone(y)
        pulses = 1 - rising(p4 * (1 + (y[E2] / p.e2_synergy) ** 4), p.p4_pulses, 4)
        alive = ~self.luteinised[self.who]
        health = alive * (1 - rising(s, p.atresia_maturity, 16))
        claim = (health * x / p.deviation_size) ** 20
        rivalry = p.competition * np.exp(p.luteal_competition * (1 - pulses))
        lh = claim / (1 + claim + rivalry * (claim.sum() - claim))
        need = (
            p.fsh_need[self.who] * (1 + p.small_need / x) * (1 + p.large_need * claim / (1 + claim))
        )
        support = lh + (1 - lh) * rising(y[FSH], need, 8)
        paced = lh + p.lh_pacing * (support * claim / (1 + claim) - lh)
        drive = support - paced + paced * (p.lh_growth * pulses + p.luteal_growth * (1 - pulses))
        dx = p.growth_rate * p.vigour[self.who] * health * drive * (1 - (x / p.full_size) ** 4)
        dx -= (
            p.regression_rate * rising(s, p.regression_maturity, 16) * x / (x + p.regression_taper)
        )
        ageing = (
            p.starved_ageing * (1 - support) / (1 + p.protection * claim / (1 + claim))
            + p.luteal_ageing * lh * (1 - pulses)
            + p.atretic_ageing * (1 - health)
        )
        feedback = (
            p.inhibin_output * np.sum(health * rising(x, p.inhibin_size, 6) * x)
            + p.e2_feedback * y[E2]
        )
        secreting = np.sum(
            health * claim / (1 + claim) * support * x**2 * (1 - rising(s, p.e2_maturity, 4))
        )
        e2 = p.e2_base + p.e2_output * (pulses + p.luteal_e2 * (1 - pulses)) * secreting
        blocked, tissue = rising(p4, p.p4_block, 8), y[TISSUE]
        surge = (
            p.surge_rate
            * rising(y[E2], p.surge_e2, 8)
            * (1 - blocked)
            * rising(t - self.last_surge, p.surge_refill, 8)
        )
        gnrh, fsh_in, e2_in = (
            p.gnrh_clearance * y[GNRH],
            p.fsh_absorption * y[FSH_DEPOT],
            p.e2_absorption * y[E2_DEPOT],
        )
        hormones = [
            p.fsh_clearance * (p.fsh_base + p.fsh_range / (1 + feedback**3) - y[FSH])
            + p.fsh_dose * fsh_in,
            p.e2_turnover * (e2 - p.steroid_clearance * y[E2]) + p.e2_dose * e2_in,
            p.surge_recovery * (1 - y[BRAKE])
            - surge
            - p.gnrh_potency * gnrh / (1 + p.gnrh_damping * p4),
            blocked - p.uterine_reset * (1 - blocked) * y[CLOCK],
            -gnrh,
            -fsh_in,
            -e2_in,
        ]
        lysed = y[LYSED]
        luteal = tissue * (
            (1 - lysed) * p.luteal_rate * (1 - tissue / self.capacity) - lysed * p.luteolysis_rate
        )
        recovery = (
            p.luteal_recovery
            * (1 - rising(t - self.born, p.committed_days, 6))
            * rising(tissue, 0.01, 2)
        )
        return np.concatenate(
            [hormones, luteal, -recovery * lysed, dx, alive * (1 - s) * (p.ageing + ageing)]
        )

    def run(self, last_day):
        """Return the follicle, the day and the diameter of each ovulation."""
        for day, is_dose, item in [
            *sorted(row for row in self.agenda if row[0] < last_day),
            (last_day, 0, None),
        ]:
            while self.t < day - 1e-12:
                self._solve_until(day)
            if is_dose:
                self._treat(*item)
            elif item is not None:
                self.who = np.append(self.who, item)
        return self.ovulations

    def _solve_until(self, day):
        p, who = self.p, self.who
        due = self.last_surge + p.ovulation_delay if self.luteinised[who].any() else np.inf
        events = [lambda t, y: -y[BRAKE], lambda t, y: y[CLOCK] - p.uterine_days]
        for event in events:
            event.terminal, event.direction = True, 1
        start = np.r_[self.levels, self.x[who], self.s[who]]
        solution = solve_ivp(
            self.rates, (self.t, min(day, due)), start, events=events, **self.options
        )
        assert solution.success
        self.t, self.levels = solution.t[-1], solution.y[:HORMONES, -1].copy()
        self.x[who], self.s[who] = solution.y[HORMONES:, -1].reshape(2, -1)
        if solution.t_events[0].size:
            self._surge()
        elif solution.t_events[1].size:
            self.levels[CLOCK] -= 1
            self._pgf(1.0)
        elif due <= day:
            self._ovulate()
        # A follicle that is all but gone changes nothing at this accuracy, and would only slow the
        # baseline.
        self.who = self.who[(self.x[self.who] > 0.5) | (self.s[self.who] < 0.6)]

    def _surge(self):
        self.levels[BRAKE], self.levels[GNRH] = 1.0, 0.0
        if not self.luteinised[self.who].any():
            self.last_surge = self.t
            self.levels[FSH] += self.p.fsh_surge
            weakened = self.p.weak_surge * rising(
                self.progesterone(self.levels), self.p.p4_block, 8
            )
            responds = (self.x >= self.p.ovulatory_size + weakened) & (
                self.s < self.p.atresia_maturity
            )
            self.luteinised[self.who] = responds[self.who]

    def _ovulate(self):
        leaving = self.who[self.luteinised[self.who]]
        self.ovulations += [(int(follicle), self.t, self.x[follicle]) for follicle in leaving]
        self.who = self.who[~self.luteinised[self.who]]
        size, lysed = np.sqrt(len(leaving)), self.levels[LYSED].copy()
        self.levels[TISSUE] = self.p.luteal_start * size, self.levels[TISSUE].sum()
        self.capacity = np.array([size, max(self.capacity[lysed < 0.5].sum(), 1)])
        self.born = np.array([self.t, self.born[lysed < 1].min(initial=self.t)])
        self.levels[LYSED] = 0, lysed.min()

    def _pgf(self, doses):
        responds = doses * ((self.t - self.born) / self.p.refractory_days) ** 4 >= 1
        if responds.any():
            self.levels[LYSED] += (
                responds * (1 - self.levels[LYSED]) * rising(doses, self.p.pgf_half, 1)
            )

    def _treat(self, gnrh, pgf, fsh, estradiol, inserts, progesterone, from_mm, largest):
        self.levels[GNRH:NEWEST] += gnrh, fsh, estradiol
        self.inserts, self.added = self.inserts + inserts, self.added + progesterone
        self._pgf(pgf)
        self.who = self.who[np.argsort(-self.x[self.who])][int(largest) :]
        self.who = self.who[self.x[self.who] < (from_mm or np.inf)]
