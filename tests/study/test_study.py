"""Comparing groups, the study's page, and pooling. The herds are simulated."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from jax import Array
from scipy import optimize, special, stats

import follijax as fj
from follijax.data.cow import tidy_csv

CONTROL, TREATED = [14.0, 15.5, 14.8, 16.1, 15.0], [13.1, 14.2, 14.0, 14.7, 14.1]


def grown_to(size, name, group, **labels):
    return fj.Cow(
        name, [(day, "F", 4 + (size - 4) * day / 6) for day in range(7)], group=group, **labels
    )


def maximum(cows, **options):
    return fj.compare(cows, **options).query(
        "measure == 'max_diameter_mm' and source == 'observed'"
    )


def assert_is_test(row, test):
    assert [row.lower, row.upper, row.p] == pytest.approx(
        [*test.confidence_interval(), test.pvalue]
    )


def two_groups():
    sizes = {"control": CONTROL, "treated": TREATED[:4]}
    return [
        grown_to(size, f"{group}{k}", group)
        for group in sizes
        for k, size in enumerate(sizes[group])
    ]


def test_welch_and_holm():
    row = maximum(two_groups(), reference="treated").iloc[0]
    assert (row.group, row.n, row.n_reference) == ("control", 5, 4)
    assert_is_test(row, stats.ttest_ind(CONTROL, TREATED[:4], equal_var=False))
    tested = fj.compare(two_groups()).dropna(subset="p").sort_values("p")
    tested = tested[
        tested.measure != "dominant_follicles"
    ]  # It is 1 in every animal, and so tests nothing.
    holm = np.maximum.accumulate(tested.p * np.arange(len(tested), 0, -1))
    assert len(tested) > 1 and tested.p_adjusted.tolist() == pytest.approx(holm.tolist())


def test_a_second_record_of_a_cow_is_no_second_cow():
    row = maximum([*two_groups(), grown_to(15.0, "control0", "control", period="2")]).iloc[0]
    assert row.n_reference == 5
    assert_is_test(row, stats.ttest_ind(TREATED[:4], [14.5, *CONTROL[1:]], equal_var=False))


@pytest.mark.parametrize("told_by", ["period", "wave"])
def test_a_crossover_allows_for_its_periods_as_hills_and_armitage_do(told_by):
    cows = [
        grown_to(size, str(k), "control", **{told_by: str(1 + k % 2)})
        for k, size in enumerate(CONTROL)
    ]
    cows += [
        grown_to(size, str(k), "treated", **{told_by: str(2 - k % 2)})
        for k, size in enumerate(TREATED)
    ]
    (row,) = maximum(cows).itertuples()
    halves = np.subtract(TREATED, CONTROL) / 2
    assert_is_test(row, stats.ttest_ind(halves[::2], -halves[1::2]))


def test_a_crossover_without_periods_is_paired():
    cows = [grown_to(size, str(k), "control", period="a") for k, size in enumerate(CONTROL)]
    cows += [grown_to(size, str(k), "treated", period="b") for k, size in enumerate(TREATED)]
    (row,) = maximum(cows).itertuples()
    assert_is_test(row, stats.ttest_rel(TREATED, CONTROL))


def test_an_unknown_reference_is_refused():
    with pytest.raises(fj.InputError, match="control"):
        fj.compare(two_groups(), reference="contol")


class Exponential(fj.FollicleModel):
    rate: Array = fj.parameter()

    def maturation(self, t, state):
        return (0.0,)

    def growth(self, t, state):
        return (self.rate,)


def test_pooling_little_noise_gives_the_statistics_of_the_true_values():
    """Then each cow's values are as good as known, and the estimates are their means and deviations in logarithms."""
    rng, days = np.random.default_rng(0), np.arange(8.0)
    rates, sizes = (
        0.15 * np.exp(0.2 * rng.standard_normal((2, 10))) * [[1], [1.4]],
        rng.lognormal(1.4, 0.1, (2, 10)),
    )
    herd = fj.Herd(
        fj.Cow(
            f"{group}{k}",
            [
                (day, "F", sizes[g, k] * np.exp(rates[g, k] * day) + rng.normal(0, 0.01))
                for day in days
            ],
            group=group,
        )
        for g, group in enumerate("ab")
        for k in range(10)
    )
    result = fj.pool(herd, model=Exponential(x0=[4.0], s0=[0.4], rate=0.1), by_group=["rate"])
    table, logs = result.table().query("parameter == 'rate'").set_index("term"), np.log(rates)
    test = stats.ttest_ind(logs[1], logs[0])
    assert result.converged and result.noise["size"] == pytest.approx(0.01, rel=0.2)
    assert table.value["typical"] == pytest.approx(np.exp(logs[0].mean()), rel=2e-3)
    assert table.value["spread"] == pytest.approx(
        np.sqrt(logs.var(axis=1, ddof=1).mean()), rel=0.03
    )
    assert [table.lower["ratio"], table.upper["ratio"]] == pytest.approx(
        np.exp(test.confidence_interval()), rel=0.01
    )
    np.testing.assert_allclose(result.cow_table().rate, rates.ravel(), rtol=0.01)


def simulated_herd(curves, days, noise, rng):
    sizes = np.abs(curves + rng.normal(0, noise, np.shape(curves)))
    return sizes, fj.Herd(
        fj.Cow(str(k), [(d, "F", x) for d, x in zip(days, own, strict=True)])
        for k, own in enumerate(sizes)
    )


def test_pooling_maximises_the_marginal_likelihood():
    """Against quadrature over each cow's rate.

    Linearising alone misses that by 1.6 standard errors.
    """
    rng, days = np.random.default_rng(2), np.arange(5.0)
    sizes, herd = simulated_herd(
        6 * np.exp(np.outer(rng.lognormal(np.log(0.1), 0.4, 96), days)), days, 1.2, rng
    )
    result = fj.pool(herd, model=Exponential(x0=[4.0], s0=[0.4], rate=0.1), fix={"x0": 6})
    typical, spread = result.table().value
    nodes = np.linspace(-6, 6, 601)

    def deviance(log_rate):
        curves = 6 * np.exp(np.outer(np.exp(log_rate + spread * nodes), days))
        squares = ((sizes[:, None] - curves[None]) ** 2).sum(axis=2) / result.noise["size"] ** 2
        return -special.logsumexp(-(squares + nodes**2) / 2, axis=1).sum()

    best = np.exp(optimize.minimize_scalar(deviance, bounds=(-3, -2)).x)
    assert result.converged and typical == pytest.approx(
        best, abs=0.6 * result.standard_errors["rate"]
    )


class Delayed(Exponential):
    onset: Array = fj.parameter()

    def jump_days(self):
        return (self.onset,)

    def growth(self, t, state):
        return (jnp.where(t > self.onset, self.rate, 0),)


def test_pooling_converges_where_the_day_of_an_event_meets_a_sample():
    rng, days = np.random.default_rng(0), np.arange(8.0)
    onsets, rates = (
        rng.lognormal(np.log(3), 0.03, (16, 1)),
        rng.lognormal(np.log(0.3), 0.1, (16, 1)),
    )
    _, herd = simulated_herd(5 * np.exp(rates * np.maximum(days - onsets, 0)), days, 0.3, rng)
    result = fj.pool(herd, model=Delayed(x0=[4.0], s0=[0.4], rate=0.1, onset=2.0))
    typical = result.table().query("term == 'typical'").set_index("parameter").value
    assert result.converged and typical.to_dict() == pytest.approx(
        {"rate": 0.3, "onset": 3, "x0": 5}, rel=0.06
    )


def test_pooling_names_a_cow_that_the_model_cannot_follow():
    rng, days = np.random.default_rng(0), np.arange(14.0)
    curves = 5 * np.exp(np.outer(rng.lognormal(np.log(0.08), 0.1, 12), days))
    curves[5] = 9 + 4 * np.sin(days / 2)  # none of the few from which the estimation starts
    result = fj.pool(
        simulated_herd(curves, days, 0.2, rng)[1], model=Exponential(x0=[4.0], s0=[0.4], rate=0.1)
    )
    assert any("1 of the cows poorly on their own (5)" in text for text in result.warnings)


def test_pooling_says_when_a_shared_parameter_differs_between_cows():
    rng, days = np.random.default_rng(0), np.arange(14.0)
    _, herd = simulated_herd(5 * np.exp(np.outer(np.linspace(0.02, 0.12, 8), days)), days, 0.1, rng)
    model = Exponential(x0=[4.0], s0=[0.4], rate=0.1)
    assert any(
        "pooled curves miss" in text
        for text in fj.pool(herd, model=model, shared=["rate"]).warnings
    )
    assert not any("pooled curves miss" in text for text in fj.pool(herd, model=model).warnings)


def test_spreads_do_not_collapse_while_a_few_cows_are_still_far_off():
    """In this simulated herd, three single fits end at the bound of ξ and give their cows a bad start."""
    result = fj.pool(fj.read(Path(__file__).parents[1] / "studies/simulated-bad-starts.csv"))
    xi = result.table().query("parameter == 'xi'").set_index("term")
    assert result.converged and result.noise["size"] == pytest.approx(0.4, rel=0.1)
    assert xi.lower["spread"] < 0.07 < xi.upper["spread"]


def test_the_command_compares_pools_and_keeps_names_as_text(cli, tmp_path):
    rng, truth, groups = np.random.default_rng(1), oracles.truth(), ["=control", "<script>$x^$"]
    cows = [
        dataclasses.replace(
            oracles.observed(
                truth.replace(xi=float(truth.xi) * (1 + 0.2 * (k % 2)) * rng.lognormal(0, 0.02)),
                noise=(0.2, 0),
                seed=k,
                limit=2,
                name=f"<i>{k}",
            ),
            group=groups[k % 2],
        )
        for k in range(8)
    ]
    (tmp_path / "herd.csv").write_text(tidy_csv(fj.Herd(cows)), encoding="utf-8")
    flags = "--pool", "--by-group", "xi", "--reference", groups[0], "--out", tmp_path
    status, output, errors = cli("fit", tmp_path / "herd.csv", *flags)
    assert status == 0, output + errors
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert "<script>$" not in page and "<i>" not in page and page.count("/report.html") == 8
    assert len(list(tmp_path.glob("*/report.html"))) == 8
    compared = pd.read_csv(tmp_path / "comparisons.csv").query("measure == 'max_diameter_mm'")
    assert compared.source.tolist() == ["observed", "fitted"] and (compared.p_adjusted < 0.05).all()
    assert set(compared.reference) == {"'=control"}
    pooled = fj.load_pool(tmp_path / "population.json")
    (ratio,) = pooled.table().query("term == 'ratio'").itertuples()
    assert ratio.lower < 1.2 < ratio.upper and ratio.lower > 1.1 and pooled.shared == ["eta", "nu"]
    fj.save_pool(pooled, tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "population.json").read_text()


def test_poor_fits_are_left_out_of_the_fitted_comparison():
    fits = [
        fj.fit(dataclasses.replace(cow, group="ab"[k % 2]), fix={"xi": 9} if k == 0 else {})
        for k in range(6)
        for cow in [oracles.observed(oracles.truth(), noise=(0.2, 0), seed=k, limit=2, name=str(k))]
    ]
    compared = fj.compare(fits).query("measure == 'max_diameter_mm'").set_index("source")
    assert fits[0].rating("size") == "poor" and compared.n_reference.to_dict() == {
        "observed": 3,
        "fitted": 2,
    }
