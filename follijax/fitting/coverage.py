"""Telling the user what on a sheet did not reach the model: doses, and samples before day 0."""

from collections.abc import Iterator

from follijax.data.scans import samples_of
from follijax.display import listed
from follijax.fitting.binding import dose_column, how_to_name, sheet_doses
from follijax.fitting.problem import Problem

LEFT_OUT = "Left out, as they come before"


def about_early_samples(problem: Problem) -> Iterator[str]:
    if problem.early_samples:
        yield (
            f"{LEFT_OUT} the model's day 0, which is day {problem.start_day:g}: "
            f"{problem.early_samples} sample(s) of cow {problem.cow.label!r}. To use them, give an "
            "earlier --from, or from_day in Python."
        )


def about_doses(problem: Problem) -> Iterator[str]:
    cow = problem.cow
    for wanted in sheet_doses(problem.model):
        column = dose_column(cow, wanted)
        if column is None and not samples_of(cow, wanted):
            yield (
                f"Cow {cow.label!r} has no column of {wanted}, so she is fitted as if she got no "
                f"dose of it. {how_to_name(wanted)}"
            )
            continue
        column = column or wanted
        samples = [*samples_of(cow, column), *cow.outside.get(column, ())]
        if early := [row.day for row in samples if row.value and row.day < problem.start_day]:
            yield (
                f"The doses of {wanted} on day {_days(early)} come before the model's day 0, and "
                f"do not reach cow {cow.label!r}. Give an earlier --from, or from_day in Python."
            )
        if vague := [row.day for row in samples if row.below_limit and row.value]:
            yield (
                f"The doses of {wanted} on day {_days(vague)} are written as limits, and do not "
                f"reach cow {cow.label!r}. Write their amounts."
            )
        if column in cow.averaged:
            yield (
                f"Cow {cow.label!r} has several cells of {wanted} at one time. They were read as "
                f"replicates and averaged, but they are doses. {how_to_name(wanted)}"
            )


def _days(days: list[float]) -> str:
    return listed((f"{day:g}" for day in sorted(days)), most=5)
