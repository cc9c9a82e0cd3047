"""A reused figure keeps nothing of the animal before."""

import numpy as np

from follijax.report.drawing import FitDrawing, Panel, Ribbon, Trace
from follijax.report.fit_figure import draw_fit, redraw_fit
from follijax.report.style import rendered


def random_drawing(rng):
    days = rng.uniform(-50, 50) + np.linspace(0, rng.uniform(2, 40), 9)

    def trace(name):
        values = 10.0 ** rng.integers(-7, 8) * rng.uniform(rng.choice([0, -1]), 1, len(days))
        pairs = np.column_stack([days, values])
        band = Ribbon(list(days), values / 2, values * 2) if rng.random() < 0.5 else None
        return Trace(name, pairs, pairs[::2], below=pairs[: rng.integers(2)], band=band)

    follicles = [trace(f"F{number}") for number in range(rng.integers(1, 4))]
    sizes = Panel("sizes", "mm", follicles, of_follicles=bool(rng.random() < 0.7))
    levels = Panel(f"levels {rng.random()}", "pg/ml", [trace("e2")])
    events = {"ovulation": follicles[0].curve[: rng.integers(2)]}
    return FitDrawing(f"cow {rng.random()}", [sizes, levels], events, rng.choice([None, 4.0]))


def test_a_redrawn_picture_is_the_same_as_a_new_one():
    rng = np.random.default_rng(0)
    for _ in range(8):
        drawing = random_drawing(rng)
        reused = redraw_fit(drawing)
        new = draw_fit(drawing)
        for kind in ("png", "svg"):
            assert rendered(reused, kind) == rendered(new, kind)
