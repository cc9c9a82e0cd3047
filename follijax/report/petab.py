"""A fit as a PEtab v1 problem with SBML, for pyPESTO, COPASI and Data2Dynamics."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.cow import Measurement
from follijax.data.csv_text import Cell
from follijax.errors import ComputationError, InputError, require
from follijax.files import write_text
from follijax.fitting.bounds import ASSUMED_MATURITY, is_assumed
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult
from follijax.fitting.search.starts import draw_starts
from follijax.models.competition import CompetingFollicles
from follijax.models.estradiol import CLEARANCE, PRODUCTION

# `gamma` and `beta` are functions in SymPy, through which several PEtab tools read a model.
_PREFIX = "p_"
_PARAMETER_COLUMNS = (
    *("parameterId", "parameterScale", "lowerBound", "upperBound", "nominalValue", "estimate"),
    *("initializationPriorType", "initializationPriorParameters"),
)
_INDEX = """format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [model.xml]
    condition_files: [conditions.tsv]
    measurement_files: [measurements.tsv]
    observable_files: [observables.tsv]
"""


def export_petab(result: FitResult, folder: str | os.PathLike[str]) -> list[str]:
    """Write a fit's problem as PEtab v1 with SBML, with the fitted values as the nominal ones.

    Args:
        result: a fit of `CompetingFollicles` without events.
        folder: where `problem.yaml` and its files go.

    Returns:
        Sentences about what PEtab could not express, such as detection limits.

    Raises:
        InputError: if the fit is of another model, or the extra `petab` is not installed.

    Examples:
        >>> notes = fj.export_petab(fj.fit(fj.read("simulated-cow")["simulated-cow"]), "problem")
        >>> Path("problem/problem.yaml").is_file()
        True
    """
    model = result.model
    has_events = any(
        getattr(model, name, None) is not None for name in ("entry_day", "removal_day")
    )
    if type(model) is not CompetingFollicles or has_events:
        raise InputError(
            "Only fits of the paper's model, CompetingFollicles without events, can be exported."
        )
    require(
        not result.cow.histograms,
        "PEtab cannot express histograms, so this fit cannot be exported.",
    )
    problem = Problem(result.cow, result.model, result.settings)
    space = problem.space
    names = problem.space.names
    assumed = {names[k] for k in np.flatnonzero(is_assumed(space))}
    values = {
        name: value
        for name, value in result.parameters.items()
        if name not in assumed and name != "beta"
    }
    outputs = {name: f"x_{k + 1}" for k, name in enumerate(result.follicles)} | {None: "e2"}
    measured = [row for row in problem.rows if not row.below_limit]
    observed = dict.fromkeys(outputs[row.follicle] for row in measured)
    observables: list[Sequence[Cell]] = [["observableId", "observableFormula", "noiseFormula"]]
    for name in observed:
        observables.append([f"observed_{name}", name, _noise_formula(problem, name)])
    measurements: list[Sequence[Cell]] = [
        ["observableId", "simulationConditionId", "time", "measurement"]
    ]
    for row in measured:
        observable = f"observed_{outputs[row.follicle]}"
        measurements.append([observable, "wave", row.day - result.start_day, row.value])
    files = {
        "model.xml": _sbml(model, values),
        "problem.yaml": _INDEX,
        "conditions.tsv": _tsv([["conditionId"], ["wave"]]),
        "observables.tsv": _tsv(observables),
        "measurements.tsv": _tsv(measurements),
        "parameters.tsv": _tsv(_parameter_table(result, problem, values)),
    }
    for name, text in files.items():
        write_text(Path(folder) / name, text)
    unseen = {(row.day, row.follicle): row for row in result.cow.measurements if row.below_limit}
    unseen |= {
        (row.day, row.follicle): Measurement(row.day, row.follicle, row.value)
        for row in problem.rows
        if row.below_limit
    }
    left_out = [
        f"Left out: the prior of {name}." for name, prior in result.settings.priors.items() if prior
    ]
    for value in unseen.values():
        series = value.follicle or "estradiol"
        limit = f"below {value.value:g}" if value.value else "not seen"
        left_out.append(
            f"Left out, as PEtab has no detection limit: {series} on day {value.day:g}, {limit}."
        )
    return left_out


def _parameter_table(
    result: FitResult, problem: Problem, values: dict[str, float]
) -> list[list[Cell]]:
    """The bounds are decades wide, so initialisation priors give the ranges from which `fit` draws its own starts."""
    space = problem.space
    vector = problem.vector_of(result.parameters)
    # the first is the fit itself
    starts = draw_starts(problem, space, 256, np.random.default_rng(0))[1:]
    rows: list[list[Cell]] = [list(_PARAMETER_COLUMNS)]
    for name, value in values.items():
        k = space.names.index(name)
        low, high = space.extent(k, vector) if space.free[k] else (value, value)
        low, high, log = min(low, value), max(high, value), bool(space.log[k] and low > 0)
        first, last = np.clip([starts[:, k].min(), starts[:, k].max()], low, high)
        first, last = (first, last) if first < last else (low, high)
        prior = _prior(first, last, log) if space.free[k] else ("", "")
        rows.append(
            [
                _PREFIX + name,
                "log10" if log else "lin",
                low,
                high,
                value,
                int(space.free[k]),
                *prior,
            ]
        )
    for name, score in result.scores.items():
        kind = problem.noise_of(name)
        noise = result.noise.get(name)
        sizes = {}
        if kind != "proportional":
            sizes["sigma"] = noise.additive if noise and kind == "combined" else score.rmsd
        if noise and kind in ("proportional", "combined"):
            sizes["cv"] = noise.proportional
        for part, size in sizes.items():
            rows.append(
                [
                    f"{part}_{name}",
                    "log10",
                    size / 100,
                    size * 100,
                    size,
                    1,
                    *_prior(size, 10 * size, True),
                ]
            )
    return rows


def _noise_formula(problem: Problem, output: str) -> str:
    series = ESTRADIOL if output == "e2" else SIZE
    sigma = f"sigma_{series}"
    share = f"cv_{series} * {output}"
    return {"proportional": share, "combined": f"sqrt({sigma}^2 + ({share})^2)"}.get(
        problem.noise_of(series), sigma
    )


def _prior(low: float, high: float, log: bool) -> tuple[str, str]:
    ends = np.log10([low, high]) if log else np.array([low, high], float)
    return "parameterScaleUniform", ";".join(map(repr, ends.tolist()))


def _sbml(model: CompetingFollicles, values: dict[str, float]) -> str:
    """Return the moment ODEs, as `CompetingFollicles` implies them; a test holds the two together."""
    try:
        import antimony
    except ImportError as error:
        raise InputError(
            'PEtab export needs an extra. In the follijax folder, run: pip install ".[petab]"'
        ) from error
    numbers = range(1, len(model.x0) + 1)
    lines = [
        "model follicle_wave",
        "compartment cow = 1",
        *(f"{_PREFIX}{name} = {value!r}" for name, value in values.items()),
    ]
    # Another tool's solver may step just below zero as a follicle vanishes.
    lines += [f"weight_{k} := abs(x_{k})^p_nu" for k in numbers]
    lines.append("total_weight := " + " + ".join(f"weight_{k}" for k in numbers))
    for k in numbers:
        start = f"p_s0_{k} / p_x0_{k}" if f"s0_{k}" in values else ASSUMED_MATURITY
        speed = "p_alpha" if model.law == "constant" else f"p_alpha * x_{k} * s_bar_{k}"
        lines += [
            f"species x_{k} in cow = p_x0_{k}",
            f"species s_bar_{k} in cow = {start}",
            f"x_{k}' = x_{k} * (p_xi - x_{k}) * (p_gamma - p_kappa * (total_weight - (1 - p_eta) * weight_{k}))",
            f"s_bar_{k}' = {speed} * (1 - s_bar_{k})",
        ]
    androgens = " + ".join(f"weight_{k} * (1 - abs(s_bar_{k})^p_nu)" for k in numbers)
    lines += [
        "species e2 in cow = p_e2_0",
        f"e2' = {PRODUCTION} * (p_epsilon / p_xi)^p_nu * ({androgens}) - {CLEARANCE} * e2",
    ]
    antimony.clearPreviousLoads()
    if antimony.loadAntimonyString("\n".join([*lines, "end"])) < 0:
        raise ComputationError(f"Antimony could not translate the model: {antimony.getLastError()}")
    return antimony.getSBMLString("follicle_wave")


def _tsv(rows: Sequence[Sequence[Cell]]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()
