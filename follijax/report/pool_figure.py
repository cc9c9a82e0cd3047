"""The visual predictive check of a pooled fit."""

import numpy as np
from matplotlib.figure import Figure

from follijax.conventions import ESTRADIOL, SIZE
from follijax.errors import require
from follijax.report.palette import INK, colour
from follijax.report.style import panels
from follijax.study.pooling.predictive import PERCENTILES
from follijax.study.pooling.result import PoolResult

_LABELS = {SIZE: "largest follicle (mm)", ESTRADIOL: "estradiol (pg/ml)"}


def plot_predictive_check(result: PoolResult) -> Figure:
    """Draw the visual predictive check of a pooled fit.

    The measured median and the 10th and 90th percentiles over the animals are each drawn on the range that
    holds 95% of the herds simulated from the fit.

    Args:
        result: the result of `pool`.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: if too few animals share their days of sampling for a check.

    Examples:
        >>> first_week = fj.Herd(cow.between(0, 7) for cow in fj.read("simulated-study").values())
        >>> fj.plot_predictive_check(fj.pool(first_week, by_group=["gamma"], effects="independent")).savefig("vpc.png")
    """
    require(
        isinstance(result, PoolResult) and result.predictive_check,
        "plot_predictive_check takes the result of fj.pool.",
    )
    series = list(dict.fromkeys(row.series for row in result.predictive_check))
    size = 7.4 / min(len(series), 2), 3.0
    with panels(len(series), 2, "Measured percentiles, on their simulated ranges", size) as (
        figure,
        axes,
    ):
        for axis, name in zip(axes, series, strict=True):
            for percentile in PERCENTILES:
                rows = [
                    row
                    for row in result.predictive_check
                    if (row.series, row.percentile) == (name, percentile)
                ]
                day, observed, lower, upper = np.array(
                    [(row.day, row.observed, row.lower, row.upper) for row in rows]
                ).T
                axis.fill_between(
                    day,
                    lower,
                    upper,
                    color=colour(2 if percentile == 50 else 0),
                    alpha=0.3,
                    linewidth=0,
                )
                axis.plot(
                    day,
                    observed,
                    "o-" if percentile == 50 else "--",
                    color=INK,
                    linewidth=1,
                    markersize=3,
                )
            axis.set(xlabel="days from each record's start", ylabel=_LABELS.get(name, name))
    return figure
