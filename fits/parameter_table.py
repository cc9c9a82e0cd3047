"""The fitted parameters alone.

A fit.json would also hold the measurements, which are not ours to share.
"""

from pathlib import Path

import pandas as pd

import follijax as fj


def write_parameters(result: fj.FitResult, path: Path) -> None:
    rows = [
        (
            name,
            result.parameters[name],
            *("open" if end is None else f"{end:.4g}" for end in interval),
        )
        for name, interval in result.intervals.items()
    ]
    table = pd.DataFrame(rows, columns=["parameter", "value", "lower_95", "upper_95"])
    table.assign(poorly_determined=table.parameter.isin(result.poorly_determined)).to_csv(
        path, index=False
    )
