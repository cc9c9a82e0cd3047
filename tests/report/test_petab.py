import dataclasses

import numpy as np
import pandas as pd
import petab.v1 as petab
import pytest
import roadrunner

import follijax as fj


@pytest.mark.parametrize("law", ["maturity-dependent", "constant"])
def test_the_export_passes_the_linter_and_roadrunner_gives_the_rmsd(
    cli, tmp_path, simulated_cow, simulated_fit, law
):
    model = dataclasses.replace(simulated_fit.model, law=law)
    result = (
        fj.fit(simulated_cow, model=model, fix={"s0_1": 0.5})
        if law == "constant"
        else simulated_fit
    )
    fj.save_fit(result, tmp_path / "fit.json")
    status, _, errors = cli("export", tmp_path / "fit.json", "--petab", tmp_path)
    assert status == 0 and errors.count("Left out") == 15 and "F3 on day 12, below 5" in errors

    problem = petab.Problem.from_yaml(tmp_path / "problem.yaml")
    assert not petab.lint_problem(problem)
    assert {name.removeprefix("p_") for name in problem.x_free_ids} == {
        *result.standard_errors,
        "sigma_size",
        "sigma_estradiol",
    }
    runner, table = roadrunner.RoadRunner(str(tmp_path / "model.xml")), problem.measurement_df
    runner.integrator.relative_tolerance = 1e-10
    days = np.unique(table.time)
    curves = runner.simulate(times=days.tolist())
    formulas = problem.observable_df.observableFormula
    model_values = [
        curves[f"[{formulas[row.observableId]}]"][np.searchsorted(days, row.time)]
        for row in table.itertuples()
    ]
    rmsd = ((model_values - table.measurement) ** 2).groupby(
        table.observableId == "observed_e2"
    ).mean() ** 0.5
    assert rmsd.tolist() == pytest.approx([result.size.rmsd, result.estradiol.rmsd], abs=1e-6)


def test_starts_are_drawn_from_sensible_ranges(tmp_path, simulated_fit):
    fj.export_petab(simulated_fit, tmp_path)
    problem = petab.Problem.from_yaml(tmp_path / "problem.yaml")
    starts = pd.DataFrame(problem.sample_parameter_startpoints(64), columns=problem.x_free_ids)
    assert np.ptp(starts.p_gamma) < 2.5 and np.ptp(starts.p_xi) < 0.3  # in decades
    assert np.all(starts >= problem.get_lb(fixed=False, scaled=True))
    assert np.all(starts <= problem.get_ub(fixed=False, scaled=True))


def test_times_count_from_the_start_of_the_fit(tmp_path, simulated_cow):
    fj.export_petab(fj.fit(simulated_cow, from_day=2), tmp_path)
    times = pd.read_csv(tmp_path / "measurements.tsv", sep="\t").time
    assert (times.min(), times.max()) == (0, 10)
