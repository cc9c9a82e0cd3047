"""Single formulas of the analysis, each against a textbook or another library."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated_studies import scanned
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.proportion import confint_proportions_2indep

import follijax as fj
from follijax.data.scans import levels_of
from follijax.data.scatter import scatter_about_neighbours
from follijax.study.by_day import repeated_measures
from follijax.study.definitions import Curve, measures_of
from follijax.study.inference.pairs import Pair
from follijax.study.pooling.inference import _fieller


def test_the_days_of_one_group_get_the_test_of_greenhouse_and_geisser():
    animals, days = 9, 5
    walks = np.random.default_rng(0).normal(0.3, 1, (animals, days)).cumsum(axis=1)
    found = repeated_measures(walks[None])["day"]

    table = pd.DataFrame(walks).stack().rename_axis(["cow", "day"]).reset_index(name="y")
    statistic = AnovaRM(table, "y", "cow", ["day"]).fit().anova_table["F Value"].item()
    eigenvalues = np.linalg.eigvalsh(np.cov(walks.T - walks.mean(axis=1)))
    freedom = eigenvalues.sum() ** 2 / np.sum(eigenvalues**2)
    p = stats.f.sf(statistic, freedom, freedom * (animals - 1))
    expected = [statistic, freedom, freedom * (animals - 1), p]
    assert [found.statistic, found.df1, found.df2, found.p] == pytest.approx(expected)


def test_a_difference_of_shares_has_newcombes_interval():
    group = 1.0 * (np.arange(10) < 9)
    reference = 1.0 * (np.arange(12) < 3)
    found = Pair(group, reference, is_paired=False).by_exact_test()
    expected = confint_proportions_2indep(9, 10, 3, 12, method="newcomb")
    assert (found.lower, found.upper) == pytest.approx(expected)


def test_a_trend_in_shares_uses_the_doses_and_not_their_ranks():
    ovulating = {0: 1, 1: 3, 10: 5}
    rows = [(dose, k < count) for dose, count in ovulating.items() for k in range(6)]
    cows = [
        scanned(f"A{k}", str(dose), ovulates_on=10 if ovulates else 20)
        for k, (dose, ovulates) in enumerate(rows)
    ]
    trend = fj.describe(cows).effects.query("measure == 'ovulated' and effect == 'trend'")
    correlation = np.corrcoef(np.array(rows, float).T)[0, 1]
    assert trend.statistic.item() == pytest.approx((len(rows) - 1) * correlation**2)


def test_deviation_is_where_the_second_grows_half_as_fast():
    days = np.linspace(0, 6, 601)
    dominant = Curve(days, (4 + 2 * days)[None])
    subordinate = Curve(days, (4 + 2 * days - days**2 / 6)[None])  # Its slope is 1 on day 3.
    found = measures_of(dominant, subordinate, None, 4.0, 0.0, ovulates=False)
    assert found["deviation_day"] == pytest.approx([3.0], abs=1e-3)


def test_a_level_below_its_limit_counts_as_half_of_it():
    cow = fj.Cow("A", series={"progesterone": [(0, 0.4, True), (1, 3.0), (2, None, True)]})
    assert levels_of(cow, "progesterone") == [(0, 0.2), (1, 3.0), (2, 0.0)]


def test_the_scatter_about_a_line_has_the_size_of_the_noise():
    rng = np.random.default_rng(0)
    days = np.sort(rng.uniform(0, 100, 20_000))
    weights = rng.uniform(0.5, 2, len(days))
    values = 2 * days + 0.3 * rng.standard_normal(len(days)) / weights
    assert np.std(scatter_about_neighbours(days, values, weights)) == pytest.approx(0.3, rel=0.03)


def test_the_ends_of_fiellers_interval_just_reach_significance():
    limits = np.array([[0.5, 0.1], [0.1, 0.3]])
    for ratio in _fieller(3.0, 2.0, limits):
        contrast = np.array([1, -ratio])
        assert (3 - 2 * ratio) ** 2 == pytest.approx(contrast @ limits @ contrast)
