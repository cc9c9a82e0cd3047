import dataclasses
import json

import jax
import numpy as np
import optax
import oracles
import pytest
from oracles import observed, residuals, rmsd
from scipy.optimize import minimize

import follijax as fj

TRUTH = oracles.truth()
BLOODS = np.arange(0.25, 10, 0.7)
SIZES = {
    name: value
    for name, value in TRUTH.parameters().items()
    if name[:2] in ("ga", "ka", "et", "nu", "xi", "x0")
}
NOISY = observed(TRUTH, noise=(0.3, 0), limit=1)


def warned(result, words):
    return any(words in text for text in result.warnings)


@pytest.mark.parametrize("seed", range(10))
def test_cow_419_reaches_the_known_optimum(cow419, seed):
    result = fj.fit(cow419, seed=seed)
    assert (
        result.size.rmsd <= 0.4799
        and result.size.n == 21
        and result.size.r == pytest.approx(0.9907, abs=1e-4)
    )
    assert rmsd(residuals(result.parameters, cow419, result.start_day)["size"]) == pytest.approx(
        result.size.rmsd, abs=1e-8
    )


def test_cow_419_comes_with_its_caveats(cow419):
    result = fj.fit(cow419)
    assert set(result.poorly_determined) == {"gamma", "kappa", "eta", "nu", "xi"}
    assert warned(result, "2 dominant follicle(s), but the scans show at most 1") and warned(
        result, "kappa against nu"
    )
    assert "1.158" not in str(result) and "1.2" not in str(result).split("nu ")[1][:20]
    assert "s(0) = 0.1 x(0) was assumed" in str(result)


def test_a_detection_limit_keeps_red_small_where_it_was_not_seen(cow419):
    def excess(result):
        return np.maximum(
            oracles.solve(result.parameters, np.array([0, 1, 2.0]))[0][:, 3] - 5, 0
        ).max()

    limited = fj.fit(cow419, detection_limit=5)
    assert excess(limited) < 0.7 * excess(fj.fit(cow419))
    assert limited.size.n == 21 and "15 value(s) below" in str(limited)  # 9 scans of 4 follicles


@pytest.mark.parametrize("joint", [False, True])
def test_noise_free_data_return_their_parameters(joint):
    result = fj.fit(
        observed(TRUTH, scans=[0, 0.8, 2, 3, 4.5, 5, 7, 8.2, 10], bloods=BLOODS), joint=joint
    )
    assert result.parameters == pytest.approx(TRUTH.parameters(), rel=1e-4)
    assert result.warnings == ()


def test_estradiol_alone_needs_fixed_sizes():
    cow = observed(TRUTH, scans=[], bloods=BLOODS)
    result = fj.fit(cow, fix=SIZES, from_day=0)
    assert result.size is None and result.parameters == pytest.approx(TRUTH.parameters(), rel=1e-5)
    with pytest.raises(fj.InputError, match="Fix gamma, kappa"):
        fj.fit(cow)


def test_the_same_seed_gives_the_same_result():
    first, again, other = (fj.fit(NOISY, seed=seed, starts=40) for seed in (5, 5, 6))
    assert (
        first.parameters == again.parameters
        and first.start_losses == again.start_losses != other.start_losses
    )
    assert len(first.start_losses["size"]) == 40


def test_fixed_values_and_bounds_hold():
    result = fj.fit(
        NOISY,
        fix={"xi": 16.0, "x0_2": 4.0, "s0": [0.3, 0.2, 0.1]},
        bounds={"nu": (2.5, 4), "kappa": (1e-5, 1e-3)},
    )
    p = result.parameters
    assert (
        (p["xi"], p["x0_2"], p["s0_3"]) == (16.0, 4.0, 0.1)
        and 2.5 <= p["nu"] <= 4
        and 1e-5 <= p["kappa"] <= 1e-3
    )
    assert warned(result, "lower bound") and "xi" not in result.standard_errors
    assert rmsd(residuals(p, NOISY, 0)["size"]) == pytest.approx(result.size.rmsd, abs=1e-7)


def test_from_and_to_choose_the_wave():
    rows = [
        row._replace(day=row.day + 20) for row in observed(TRUTH, scans=range(1, 11)).measurements
    ]
    cow = fj.Cow("two waves", [*rows, (3, "old", 12.0), (35, "F1", 4.0)])
    result = fj.fit(cow, from_day=20, to_day=31)
    assert result.follicles == ("F1", "F2", "F3") and result.start_day == 20
    np.testing.assert_allclose(result.model.x0, TRUTH.x0, rtol=1e-4)


def test_the_joint_fit_minimises_the_stated_objective_with_limits(simulated_cow, simulated_fit):
    def objective(p):
        r = residuals(p, simulated_cow, 0)
        squares = np.sum(r["size"] ** 2) + np.sum(np.maximum(r["limit"], 0) ** 2)
        return len(r["size"]) / 2 * np.log(squares / len(r["size"])) + len(r["estradiol"]) * np.log(
            rmsd(r["estradiol"])
        )

    best = fj.fit(simulated_cow, joint=True).parameters
    names = ["gamma", "kappa", "nu", "xi", "alpha", "epsilon", "e2_0"]
    polished = minimize(
        lambda u: objective(
            best | {n: best[n] * (1 + 1e-2 * v) for n, v in zip(names, u, strict=True)}
        ),
        np.zeros(7),
        bounds=[(-20, 20)] * 7,  # a line search far beyond meets stiff equations
        options={"maxiter": 4},
    )
    assert objective(best) < objective(simulated_fit.parameters) - 1
    assert polished.fun > objective(best) - 1e-3


def test_a_follicle_below_the_limit_costs_nothing_and_one_that_ovulated_is_not_missed():
    cow = observed(TRUTH, scans=range(1, 11), limit=5)
    ovulated = [row for row in cow.measurements if (row.follicle, row.day) != ("F1", 10)] + [
        (10, "F1", None, False, True),
        (10, "F2", 5.0, True),
    ]
    for each in (cow, fj.Cow("ovulated", ovulated)):
        assert fj.fit(each, detection_limit=5, from_day=0).parameters["nu"] == pytest.approx(
            2, rel=1e-3
        )


def test_a_stated_estradiol_limit_enters_the_fit():
    rows = list(observed(TRUTH, bloods=BLOODS[:8], noise=(0, 0.05)).measurements)
    free, limited = (
        fj.fit(fj.Cow("c", rows + extra), fix=SIZES) for extra in ([], [(8.0, None, 0.1, True)])
    )
    assert fj.simulate(limited.model, 8.0).e2 < 0.8 * fj.simulate(free.model, 8.0).e2


@pytest.mark.parametrize(("optimiser", "steps"), [(None, 1500), (optax.lbfgs(), 150)])
@pytest.mark.slow
def test_optax_alone_descends_to_the_optimum(optimiser, steps):
    result = fj.fit(NOISY, optimiser=optimiser, steps=steps, gauss_newton=False, starts=8)
    assert result.size.rmsd < 1.05 * rmsd(residuals(TRUTH.parameters(), NOISY, 0)["size"])
    assert (
        fj.fit(NOISY, optimiser=optimiser, steps=0, gauss_newton=False, starts=8).size.rmsd
        > 2 * result.size.rmsd
    )


class Fragile(fj.FollicleModel):
    """Cannot be solved for rates above 0.5."""

    rate: jax.Array = fj.parameter()

    def maturation(self, t, state):
        return (0.0,)

    def growth(self, t, state):
        return (jax.numpy.sqrt(0.5 - self.rate),)


def test_failed_starts_spoil_nothing_unless_all_fail():
    cow = fj.Cow("c", [(day, "F", 2 * np.exp(0.3 * day)) for day in range(6)])
    result = fj.fit(cow, model=Fragile([2.0], 0.2, 0.4))
    assert (
        result.parameters["rate"] == pytest.approx(0.41)
        and 0 < len(result.start_losses["size"]) < 32
    )
    with pytest.raises(fj.ComputationError, match="All starts"):
        fj.fit(cow, model=Fragile([2.0], 0.2, 0.4), bounds={"rate": (0.6, 0.9)})


def test_a_fit_of_ones_own_model_loads_into_an_instance(tmp_path):
    cow, model = (
        fj.Cow("c", [(day, "F", 2 * np.exp(0.3 * day)) for day in range(6)]),
        Fragile([2.0], 0.2, 0.4),
    )
    fj.save_fit(fj.fit(cow, model=model), tmp_path / "fit.json")
    assert fj.load_fit(tmp_path / "fit.json", model=model).model.rate == pytest.approx(0.41)
    with pytest.raises(fj.InputError, match="your own Fragile"):
        fj.load_fit(tmp_path / "fit.json")


def test_warnings_about_the_search_and_the_data():
    assert warned(fj.fit(NOISY, starts=1), "Only one start") and not warned(
        fj.fit(NOISY), "Only one start"
    )
    swap = {"F1": "F2", "F2": "F1"}
    swapped = [
        row._replace(follicle=swap.get(row.follicle, "F3")) if row.day > 5 else row
        for row in NOISY.measurements
    ]
    assert warned(fj.fit(fj.Cow("c", swapped)), "cross (F1 with F2")
    assert warned(
        fj.fit(fj.Cow("c", [*NOISY.measurements, (11, "F2", None, True)])),
        "1 value(s) marked as not seen",
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"to_day": 1}, "fewer points than parameters: 6 for the 8"),
        ({"from_day": 50}, "no measurements between"),
        ({"fix": {"gama": 1}}, "Did you mean gamma"),
        ({"fix": {"x0_4": 1}}, "Unknown parameter"),
        ({"fix": {"eta": 2}}, "0 < eta < 1"),
        ({"fix": {"xi": 4, "x0_1": 5}}, "x0 must stay below xi"),
        ({"fix": {"nu": 2}, "free": ["nu"]}, "both fixed and free"),
        ({"bounds": {"nu": (3, 2)}}, "low and a higher"),
        ({"bounds": {"eta": (0, 2)}}, "must respect"),
        ({"free": ["s0"]}, "there is no estradiol"),
        ({"intervals": "profil"}, "Did you mean profile"),
        ({"starts": 0}, "starts"),
        ({"starts": "many"}, "whole number"),
        ({"optimiser": optax.adam}, "with its settings"),
        ({"optimiser": "adam"}, "with its settings"),
        ({"fix": {"xi": "big"}}, "Expected a number"),
        ({"joint": "no"}, "True or False"),
        ({"model": "life-cycle"}, "Expected a model"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.fit(NOISY, **options)


@pytest.mark.slow
def test_a_herd_of_100_compiles_a_handful_of_times():
    rng, herd, compilations = np.random.default_rng(0), {}, []
    for k in range(100):
        x0 = rng.uniform(3.5, 5, 2 + k % 5)
        scans = np.sort(rng.uniform(0, 9, rng.integers(8, 15)))
        herd[str(k)] = observed(
            dataclasses.replace(TRUTH, x0=x0, s0=x0 / 10),
            scans,
            noise=(0.2, 0),
            seed=k,
            name=str(k),
        )
    herd["short"] = fj.Cow("short", [(0, "F1", 5.0), (1, "F1", 6.0)])

    def count(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compilations.append(details.get("fun_name"))

    # An optimiser of its own, so that programs which other tests compiled do not count as saved.
    options = {"starts": 8, "optimiser": optax.adam(0.05)}
    jax.monitoring.register_event_duration_secs_listener(count)
    results = dict(fj.fit_herd(herd, **options))
    jax.monitoring.unregister_event_duration_listener(count)
    assert any("_step_without_loss" in name for name in compilations)
    assert sum("solve_members" in name for name in compilations) <= 4, compilations
    assert len(compilations) <= 12, compilations
    assert isinstance(results.pop("short"), fj.InputError)
    assert np.median([result.size.rmsd for result in results.values()]) < 0.2
    assert results["7"].parameters == fj.fit(herd["7"], **options).parameters


def test_a_fit_loads_back_whole(tmp_path, simulated_cow):
    result = fj.fit(
        simulated_cow,
        bounds={"alpha": (0.01, np.inf)},
        fix={"s0": [0.3, 0.2, 0.1]},
        intervals="profile",
    )
    fj.save_fit(result, tmp_path / "fit.json")
    loaded = fj.load_fit(tmp_path / "fit.json")
    assert loaded.parameters == result.parameters and vars(loaded) | {"model": 0} == vars(
        result
    ) | {"model": 0}
    document = json.loads((tmp_path / "fit.json").read_text())
    assert (
        document["format"] == 3
        and document["follicles"]["F2"]["s0"] == 0.2
        and set(document["size"]) == {"rmsd", "r", "n"}
    )
    for text, message in (
        ("{", "not a whole"),
        ("[]", "not a whole"),
        (json.dumps(document | {"format": 4}), "Upgrade"),
    ):
        (tmp_path / "fit.json").write_text(text)
        with pytest.raises(fj.InputError, match=message):
            fj.load_fit(tmp_path / "fit.json")


def test_the_readmes_wave_determines_the_parameters_that_made_it():
    result = fj.fit(fj.read("simulated-wave")["simulated-wave"])
    assert not result.warnings and not result.poorly_determined
    truth = {"gamma": 0.075, "eta": 0.5, "nu": 2.2, "xi": 15.5, "alpha": 0.05, "epsilon": 1.0}
    for name, value in truth.items():
        assert abs(result.parameters[name] - value) < 3 * result.standard_errors[name]
