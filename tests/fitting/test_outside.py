"""Other people's problems, against their published answers.

The manual's table repeats these figures.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from plain_models import Boehm, Line, Uptake, animal, row

import follijax as fj


class Logistic(fj.OdeModel):
    top: float = fj.parameter()
    midpoint: float = fj.parameter(lower=-np.inf)
    width: float = fj.parameter()

    def initial_values(self):
        return {"y": self.top / (1 + jnp.exp(self.midpoint / self.width))}

    def rates(self, t, y):
        return {"y": y["y"] * (1 - y["y"] / self.top) / self.width}


class Pasture(fj.OdeModel):
    b1: float = fj.parameter()
    b2: float = fj.parameter(lower=-np.inf)
    b3: float = fj.parameter()

    def initial_values(self):
        return {"y": self.b1 / (1 + jnp.exp(self.b2))}

    def rates(self, t, y):
        return {"y": self.b3 * y["y"] * (1 - y["y"] / self.b1)}


class Oral(fj.OdeModel):
    ke: float = fj.parameter()
    ka: float = fj.parameter()
    clearance: float = fj.parameter()
    dose: fj.Input = fj.Input.from_sheet("dose")

    def initial_values(self):
        return {"gut": self.dose(0.0), "y": 0.0}

    def rates(self, t, y):
        return {
            "gut": -self.ka * y["gut"],
            "y": self.ke * (self.ka * y["gut"] / self.clearance - y["y"]),
        }


@pytest.mark.parametrize(
    ("name", "kind"), [("BoxBOD", Uptake), ("Misra1a", Uptake), ("Rat42", Pasture)]
)
def test_nists_certified_values_and_errors_from_both_starts(outside, name, kind):
    lines = outside(f"{name}.dat").read_text().splitlines()
    table = np.array(
        [line.split()[2:] for line in lines[40:50] if line.strip().startswith("b")], float
    )
    values, days = np.loadtxt(lines[60:]).T
    for start in table.T[:2]:
        found = fj.fit(animal(days, values), model=kind(*start), from_day=0).table()
        np.testing.assert_allclose(found[["value", "standard_error"]], table[:, 2:], rtol=1e-6)


def test_theophylline_as_in_nlme(outside):
    people = fj.Herd(
        fj.Cow(
            str(name),
            series={"y": rows[["Time", "conc"]].to_numpy(), "dose": [(0, rows.Dose.iloc[0])]},
        )
        for name, rows in pd.read_csv(outside("Theoph.csv")).groupby("Subject")
    )
    pooled = fj.pool(people, model=Oral(0.08, 1.5, 0.04), shared=["ke"])
    found = [row(pooled, name, "typical").value for name in ("ke", "ka", "clearance")]
    np.testing.assert_allclose(found, [0.0859, 1.593, 0.0397], rtol=0.04)


def test_orange_trees_as_in_nlme(outside):
    table = pd.read_csv(outside("Orange.csv"))
    trees = fj.Herd(
        animal(rows.age, rows.circumference, str(name)) for name, rows in table.groupby("Tree")
    )
    midpoint = row(
        fj.pool(trees, model=Logistic(200, 700, 350), shared=["midpoint", "width"], from_day=0),
        "midpoint",
        "typical",
    )
    np.testing.assert_allclose(midpoint[3:6], [728, 657, 799], atol=8)


def test_rats_as_in_lme(outside):
    table = pd.read_csv(outside("BodyWeight.csv")).groupby("Rat")
    rats = fj.Herd(
        animal(rows.Time, rows.weight, str(name), group=str(rows.Diet.iloc[0]))
        for name, rows in table
    )
    pooled = fj.pool(rats, model=Line(300, 0.5), reference="1", from_day=0)
    found = [
        row(pooled, "start", "typical").value,
        row(pooled, "gain", "typical").value,
        pooled.noise["y"],
    ]
    np.testing.assert_allclose(found, [251.65, 0.360, 4.44], rtol=0.005)


@pytest.mark.slow
def test_boehms_stiff_model_reaches_the_benchmark_collections_optimum(outside):
    table = pd.read_csv(outside("boehm_measurementData.tsv"), sep="\t").groupby("observableId")
    cells = fj.Cow(
        "boehm", series={name: rows[["time", "measurement"]].to_numpy() for name, rows in table}
    )
    result = fj.fit(cells, model=Boehm(0.01, 0.01, 0.01, 0.1, 0.1, 1e4))
    assert -fj.Objective(cells, result.model).log_likelihood(result.model) == pytest.approx(
        138.222, abs=0.002
    )
