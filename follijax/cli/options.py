"""Arguments that several commands share, and what they turn into."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from follijax.conventions import SPECIES
from follijax.display import listed
from follijax.errors import require

if TYPE_CHECKING:
    from follijax.data.cow import Herd
    from follijax.study.design import StudyDesign

ColumnOption = Annotated[
    list[str] | None,
    Option(metavar="HEADER=ROLE", help="Say what a column holds, as in Blue=diameter."),
]
SheetOption = Annotated[
    list[str] | None,
    Option("--sheet", metavar="NAME", help="Read this sheet of a workbook, and no other."),
]
Replicates = Annotated[
    str | None, Option(metavar="mean", help="Average several values at one time.")
]
Unchecked = Annotated[bool, Option("--unchecked", help="Accept a record that looks impossible.")]
DateOrder = Annotated[
    str | None, Option(metavar="dmy|mdy", help="Whether dates put the day or the month first.")
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The encoding of text files, such as cp1250.")
]
ModelArgument = Annotated[
    str | None, Argument(metavar="MODEL", help="A preset's name, a fit.json, or FILE.py:NAME.")
]
ModelOption = Annotated[
    str | None,
    Option(
        "--model", metavar="FILE.py:NAME", help="A model of your own, alone or with a fit of it."
    ),
]
Fit = Annotated[Path, Argument(metavar="FIT", help="A fit.json.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change a parameter.")]
DaysOption = Annotated[
    float | None,
    Option(metavar="T", help="The last day; by default that of the preset or the fit."),
]
StepOption = Annotated[float, Option(metavar="DT", help="Days between saved times.")]
SolverOption = Annotated[
    str | None,
    Option(
        "--solver",
        metavar="NAME",
        help="A diffrax solver, such as Kvaerno5. By default it is chosen for you.",
    ),
]
Species = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help=f"{listed(SPECIES).replace(' and ', ' or ')}. By default, the animals' header tells.",
    ),
]
DominantMm = Annotated[
    float | None, Option(metavar="MM", help="A follicle is dominant from this diameter.")
]
Primary = Annotated[
    list[str] | None, Option(metavar="MEASURE", help="A measure that was chosen in advance.")
]
BlockColumns = Annotated[
    list[str] | None, Option(metavar="COLUMN", help="Allow for this column, such as the farm.")
]
Factor = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="A second treatment, tested with its interaction."),
]
WindowOption = Annotated[
    list[str] | None,
    Option("--window", metavar="NAME=FROM:TO", help="Ask who ovulated between two days."),
]
Reference = Annotated[
    str | None, Option(metavar="GROUP", help="The group that others are compared with.")
]
Distributed = Annotated[
    bool, Option("--distributed", help="Share the work among the tasks of mpirun or srun.")
]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
NoReport = Annotated[bool, Option("--no-report", help="Leave out pictures and HTML.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
RESULTS = Path("results")


def prepare(out: Path) -> None:
    """Before a computation: make sure that its results can be kept."""
    require(not out.is_file(), f"{out} is a file. Give a folder for the results.")
    existing = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    require(
        existing.is_dir() and os.access(existing, os.W_OK),
        f"Cannot write in {existing}. Choose another --out.",
    )


def pairs_in(option: str, texts: list[str] | None, form: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        require(name and value, f"{option} takes {form}, not {text!r}.")
        require(pairs.setdefault(name, value) == value, f"{option} gives {name} twice.")
    return pairs


def _number(option: str, name: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    require(not math.isnan(number), f"{option} {name}: {text!r} is not a number.")
    return number


def values_in(option: str, texts: list[str] | None) -> dict[str, float]:
    return {
        name: _number(option, name, text)
        for name, text in pairs_in(option, texts, "NAME=VALUE").items()
    }


def ranges_in(option: str, texts: list[str] | None) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, text in pairs_in(option, texts, "NAME=LOW:HIGH").items():
        require(text.count(":") == 1, f"{option} takes NAME=LOW:HIGH, not {name}={text}.")
        low, high = (_number(option, name, end) for end in text.split(":"))
        ranges[name] = low, high
    return ranges


def priors_in(texts: list[str] | None) -> dict[str, tuple[str, float, float] | None]:
    priors: dict[str, tuple[str, float, float] | None] = {}
    for name, text in pairs_in("--prior", texts, "NAME=KIND:CENTRE:SD").items():
        kind, *numbers = text.split(":")
        require(
            len(numbers) == 2 or text == "none",
            f"--prior takes NAME=KIND:CENTRE:SD, as in {name}=lognormal:1:0.5.",
        )
        if numbers:
            centre, deviation = [_number("--prior", name, part) for part in numbers]
            priors[name] = (kind, centre, deviation)
        else:
            priors[name] = None
    return priors


def herd_in(
    inputs: list[str],
    *,
    column: list[str] | None,
    sheet: list[str] | None,
    replicates: str | None,
    date_order: str | None,
    encoding: str | None,
    unchecked: bool,
    species: str | None = None,
    dominant_mm: float | None = None,
    blocks: Sequence[str] = (),
) -> "Herd":
    """`blocks` are the columns that --block and --factor name."""
    from follijax.data.reading.read import read

    return read(
        inputs,
        columns=pairs_in("--column", column, "HEADER=ROLE"),
        blocks=blocks,
        date_order=date_order,
        encoding=encoding,
        sheets=sheet or (),
        replicates=replicates,
        unchecked=unchecked,
        species=species,
        dominant_mm=dominant_mm,
    )


def design_in(
    herd: "Herd",
    reference: str | None,
    primary: list[str] | None,
    block: list[str] | None,
    factor: list[str] | None,
    window: list[str] | None,
) -> "StudyDesign":
    from follijax.study.design import StudyDesign

    return StudyDesign.of(
        list(herd.values()),
        reference=reference,
        primary=primary or [],
        blocks=block or [],
        factors=factor or [],
        windows=ranges_in("--window", window),
    )
