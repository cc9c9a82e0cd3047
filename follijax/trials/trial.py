"""`trial`, and its result."""

import io
from collections.abc import Callable

import pandas as pd

from follijax.data.csv_text import csv_text
from follijax.display import html_table, printable
from follijax.errors import require, unknown_name
from follijax.models.closed_cycle import ClosedCycle
from follijax.runtime.devices import check_memory, in_parallel
from follijax.trials.cohort import WIDTH
from follijax.trials.folder import COW_PREFIX, HEADERS, csv_rows
from follijax.trials.plan import NOTICE, Protocols, Tables, TrialPlan, make_plan
from follijax.trials.summary import Counts, summary_cells, summary_of, summary_text

_NUMBERS_A_DAY = 150  # A generous count of what one cow's scan needs in memory.


class Trial:
    """The result of `trial`.

    Its cows are simulated: it predicts no pregnancy, and is no veterinary advice.

    Each table has the columns of the file of the same name that `follijax trial` writes.

    Attributes:
        protocols: a row for each protocol, with the shares of cows that ovulated and that were
            synchronised.
        cows: a row for each cow under each protocol.
        ovulations: a row for each follicle that ovulated.

    Examples:
        >>> result = fj.trial("two-pgf", cows=4)
        >>> list(result.ovulations.columns)
        ['cow', 'group', 'day', 'follicle', 'diameter_mm']
    """

    def __init__(self, plan: TrialPlan, tables: Tables) -> None:
        self._plan = plan
        self._rows = csv_rows(tables)
        self.protocols = summary_of(plan, Counts.of(tables))
        self.cows = self._table("cows")
        self.ovulations = self._table("ovulations")

    def scans(self) -> pd.DataFrame:
        """Return the daily scans and hormones, as a table for `read`, `describe` and `fit`."""
        return self._table("scans")

    def model_of(self, cow: str, protocol: str | None = None) -> ClosedCycle:
        """Return one cow as a model, which `simulate` and `jax.grad` accept.

        The model starts with empty ovaries, and its `protocol_day` is the trial's day 0.

        Args:
            cow: her name, such as `"simulated-1"`.
            protocol: the name of a protocol. By default it is the first.

        Raises:
            InputError: if the trial has no such cow or protocol.
        """
        number = str(cow).removeprefix(COW_PREFIX)
        require(
            number.isdecimal() and 1 <= int(number) <= self._plan.cows,
            f"The trial has no cow {cow!r}.",
        )
        known = {known_protocol.name: known_protocol for known_protocol in self._plan.protocols}
        name = next(iter(known)) if protocol is None else protocol
        if name not in known:
            raise unknown_name("protocol", name, known)
        index, place = divmod(int(number) - 1, WIDTH)
        return self._plan.settled(index).model_of(place, self._plan.days, known[name].doses())

    def __repr__(self) -> str:
        return printable(summary_text(self._plan, self.protocols))

    def _repr_html_(self) -> str:
        return f"{html_table(summary_cells(self.protocols))}<p>{NOTICE}</p>"

    def _table(self, name: str) -> pd.DataFrame:
        text = io.BytesIO(csv_text([HEADERS[name]]).encode() + self._rows[name])
        kinds = {"group": str} | ({"diameter_mm": str} if name == "scans" else {})
        return pd.read_csv(text, dtype=kinds, keep_default_na=False, na_values=[""])


def trial(
    protocols: Protocols,
    *,
    cows: int = 100,
    animals: str | ClosedCycle = "heifers",
    start_day: float | tuple[float, float] = (0, 21),
    days: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Trial:
    """Run breeding protocols on the same simulated cows, who follow the `ClosedCycle` model.

    Args:
        protocols: a name or a CSV file, or a list of them. The names are `none`, `ovsynch`,
            `double-ovsynch`, `cidr-synch` and `two-pgf`. A dict gives protocols their names, and
            may also hold rows of `(day, treatment, amount, days)`, in which the last two can be
            left out.
        cows: how many cows receive each protocol. A cow does not depend on how many others there
            are.
        animals: `"heifers"`, `"lactating"`, or a `ClosedCycle` with the typical cow's parameters.
        start_day: the days since ovulation on the protocols' day 0. A pair is a range to draw
            evenly from.
        days: the last day. By default it is 30, or 10 days after the last treatment if that is
            later.
        seed: the same seed gives the same cows.
        progress: is called with the number of cohorts of 128 cows that are done, and their total.

    Returns:
        The ovulations, the scans, and a summary of each protocol.

    Raises:
        InputError: if a protocol or another argument is wrong. The message names a protocol's
            faulty row.
        ComputationError: if a cow's equations cannot be solved.

    Examples:
        >>> result = fj.trial({"late PGF": [(12, "pgf")]}, cows=20, start_day=0, days=21)
        >>> bool(result.cows.first_ovulation_day.min() > 13)
        True
    """
    plan = make_plan(protocols, cows, animals, start_day, days, seed)
    parts = []
    advice = "Use the command follijax trial, which writes to disk as it goes."
    check_memory(_NUMBERS_A_DAY * plan.cows * plan.days * len(plan.protocols), advice)
    for tables in in_parallel(plan.tables, range(plan.cohorts)):
        parts.append(tables)
        if progress:
            progress(len(parts), plan.cohorts)
    return Trial(plan, Tables.joined(parts))
