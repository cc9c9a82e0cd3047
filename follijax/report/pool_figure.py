"""The visual predictive check of a pooled fit."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from follijax.conventions import ESTRADIOL, SIZE
from follijax.errors import require
from follijax.report.palette import INK, colour
from follijax.report.style import panels
from follijax.study.pooling.predictive import PERCENTILES, CheckRow
from follijax.study.pooling.result import PoolResult

_LABELS = {SIZE: "largest follicle (mm)", ESTRADIOL: "estradiol (pg/ml)"}


def plot_predictive_check(result: PoolResult) -> Figure:
    """Draw the visual predictive check of a pooled fit.

    The measured median and the 10th and 90th percentiles over the animals are each drawn on the
    range that holds 95% of the herds simulated from the fit.

    Args:
        result: the result of `pool`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: if too few animals share their days of sampling for a check.

    Examples:
        >>> first_week = fj.Herd(cow.between(0, 7) for cow in fj.read("simulated-study").values())
        >>> pooled = fj.pool(first_week, by_group=["gamma"], effects="independent")
        >>> fj.plot_predictive_check(pooled).savefig("vpc.png")
    """
    require(
        isinstance(result, PoolResult) and result.predictive_check,
        "plot_predictive_check takes the result of fj.pool.",
    )
    series = list(dict.fromkeys(row.series for row in result.predictive_check))
    size = 7.4 / min(len(series), 2), 3.0
    title = "Measured percentiles, on their simulated ranges"
    with panels(len(series), 2, title, size) as (figure, axes):
        for axis, name in zip(axes, series, strict=True):
            rows = [row for row in result.predictive_check if row.series == name]
            for percentile in PERCENTILES:
                _draw_percentile(axis, [row for row in rows if row.percentile == percentile])
            axis.set(xlabel="days from each record's start", ylabel=_LABELS.get(name, name))
    return figure


def _draw_percentile(axis: Axes, rows: list[CheckRow]) -> None:
    is_median = rows[0].percentile == 50
    days = [row.day for row in rows]
    lower = [row.lower for row in rows]
    upper = [row.upper for row in rows]
    observed = [row.observed for row in rows]
    ink = colour(2 if is_median else 0)
    axis.fill_between(days, lower, upper, color=ink, alpha=0.3, linewidth=0)
    axis.plot(days, observed, "o-" if is_median else "--", color=INK, linewidth=1, markersize=3)
