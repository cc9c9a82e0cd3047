"""A fit as a PEtab v1 problem with SBML, for pyPESTO, COPASI and Data2Dynamics."""

import csv
import io
import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from follijax.conventions import ESTRADIOL, SIZE
from follijax.data.csv_text import Cell
from follijax.errors import ComputationError, InputError, require
from follijax.files import write_text
from follijax.fitting.bounds import ASSUMED_MATURITY, is_assumed
from follijax.fitting.problem import Problem
from follijax.fitting.result import FitResult
from follijax.fitting.search.starts import draw_starts
from follijax.fitting.settings import FOLLOWS_LEVEL
from follijax.models.competition import CompetingFollicles
from follijax.models.estradiol import CLEARANCE, PRODUCTION

# `gamma` and `beta` are functions in SymPy, through which several PEtab tools read a model.
_PREFIX = "p_"
_PARAMETER_COLUMNS = (
    "parameterId",
    "parameterScale",
    "lowerBound",
    "upperBound",
    "nominalValue",
    "estimate",
    "initializationPriorType",
    "initializationPriorParameters",
)
_STARTS = 256  # They show the range from which a fit starts.
_NOISE_RANGE = 100  # As a factor to either side of the fitted noise.
TableRows = list[Sequence[Cell]]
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
    if type(model) is not CompetingFollicles or _has_events(model):
        raise InputError(
            "Only fits of the paper's model, CompetingFollicles without events, can be exported."
        )
    require(
        not result.cow.histograms,
        "PEtab cannot express histograms, so this fit cannot be exported.",
    )
    problem = Problem(result.cow, result.model, result.settings)
    # β changes neither x nor s, and an assumed s(0) is written into the model.
    unused = {"beta", *itertools.compress(problem.space.names, is_assumed(problem.space))}
    values = {name: value for name, value in result.parameters.items() if name not in unused}

    observables, measurements = _data_tables(problem)
    parameters = [
        _PARAMETER_COLUMNS,
        *_model_rows(problem, result, values),
        *_noise_rows(problem, result),
    ]
    files = {
        "model.xml": _sbml(model, values),
        "problem.yaml": _INDEX,
        "conditions.tsv": _tsv([["conditionId"], ["wave"]]),
        "observables.tsv": _tsv(observables),
        "measurements.tsv": _tsv(measurements),
        "parameters.tsv": _tsv(parameters),
    }
    for name, text in files.items():
        write_text(Path(folder) / name, text)
    return list(_left_out(problem, result))


def _has_events(model: CompetingFollicles) -> bool:
    return model.entry_day is not None or model.removal_day is not None


def _data_tables(problem: Problem) -> tuple[TableRows, TableRows]:
    """Return the tables of the observables and of the measurements."""
    outputs: dict[str | None, str] = {None: "e2"}
    outputs |= {name: f"x_{number}" for number, name in enumerate(problem.follicles, 1)}
    measured = [row for row in problem.rows if not row.below_limit]

    observables: TableRows = [["observableId", "observableFormula", "noiseFormula"]]
    for name in dict.fromkeys(outputs[row.follicle] for row in measured):
        observables.append([f"observed_{name}", name, _noise_formula(problem, name)])
    measurements: TableRows = [["observableId", "simulationConditionId", "time", "measurement"]]
    for row in measured:
        observable = f"observed_{outputs[row.follicle]}"
        measurements.append([observable, "wave", row.day - problem.start_day, row.value])
    return observables, measurements


def _left_out(problem: Problem, result: FitResult) -> Iterator[str]:
    for name, prior in result.settings.priors.items():
        if prior:
            yield f"Left out: the prior of {name}."
    limits = {
        (row.day, row.follicle): row.value for row in result.cow.measurements if row.below_limit
    }
    limits |= {(row.day, row.follicle): row.value for row in problem.rows if row.below_limit}
    for (day, follicle), limit in limits.items():
        series = follicle or "estradiol"
        value = f"below {limit:g}" if limit else "not seen"
        yield f"Left out, as PEtab has no detection limit: {series} on day {day:g}, {value}."


def _model_rows(
    problem: Problem, result: FitResult, values: dict[str, float]
) -> Iterator[list[Cell]]:
    """The bounds are decades wide, so priors for the starts give the ranges that `fit` uses."""
    space = problem.space
    vector = problem.vector_of(result.parameters)
    _, *starts = draw_starts(
        problem, space, _STARTS, np.random.default_rng(0)
    )  # The first is the fit.
    lowest_starts = np.min(starts, axis=0)
    highest_starts = np.max(starts, axis=0)
    for name, value in values.items():
        index = space.names.index(name)
        is_free = bool(space.free[index])
        low, high = space.extent(index, vector) if is_free else (value, value)
        is_log = bool(space.log[index] and low > 0)
        low = min(low, value)
        high = max(high, value)

        first, last = np.clip([lowest_starts[index], highest_starts[index]], low, high)
        prior = ("", "")
        if is_free:
            prior = _prior(first, last, is_log) if first < last else _prior(low, high, is_log)
        scale = "log10" if is_log else "lin"
        yield [_PREFIX + name, scale, low, high, value, int(is_free), *prior]


def _noise_rows(problem: Problem, result: FitResult) -> Iterator[list[Cell]]:
    for name, score in result.scores.items():
        kind = problem.noise_of(name)
        noise = result.noise.get(name)
        sizes = {}
        if kind != "proportional":
            sizes["sigma"] = noise.additive if noise and kind == "combined" else score.rmsd
        if noise and kind in FOLLOWS_LEVEL:
            sizes["cv"] = noise.proportional
        for part, size in sizes.items():
            prior = _prior(size, 10 * size, log=True)  # A start misses the data by more than a fit.
            yield [
                f"{part}_{name}",
                "log10",
                size / _NOISE_RANGE,
                size * _NOISE_RANGE,
                size,
                1,
                *prior,
            ]


def _noise_formula(problem: Problem, output: str) -> str:
    series = ESTRADIOL if output == "e2" else SIZE
    sigma = f"sigma_{series}"
    share = f"cv_{series} * {output}"
    formulas = {"proportional": share, "combined": f"sqrt({sigma}^2 + ({share})^2)"}
    return formulas.get(problem.noise_of(series), sigma)


def _prior(low: float, high: float, log: bool) -> tuple[str, str]:
    ends = np.log10([low, high]) if log else np.array([low, high], float)
    return "parameterScaleUniform", ";".join(map(repr, ends.tolist()))


def _sbml(model: CompetingFollicles, values: dict[str, float]) -> str:
    """Return the moment ODEs of `CompetingFollicles`. A test holds the two together."""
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
        pressure = f"(total_weight - (1 - p_eta) * weight_{k})"
        speed = "p_alpha" if model.law == "constant" else f"p_alpha * x_{k} * s_bar_{k}"
        lines += [
            f"species x_{k} in cow = p_x0_{k}",
            f"species s_bar_{k} in cow = {start}",
            f"x_{k}' = x_{k} * (p_xi - x_{k}) * (p_gamma - p_kappa * {pressure})",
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
