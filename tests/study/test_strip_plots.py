"""The page's small plots, read back as a reader would: from the labels of their axes."""

from xml.etree import ElementTree

import numpy as np
import pytest

import follijax as fj
from follijax.report.html import template
from follijax.report.strip_plots import strip_plots

NAMES = ["<b>&", *(f"cow {number}" for number in range(1, 6))]


def sheet_with(maxima):
    rows = []
    for number, (name, largest) in enumerate(zip(NAMES, maxima, strict=True)):
        for day, share in enumerate([0.4, 0.6, 0.8, 1, 0.9, 0.8]):
            rows.append(f"{name},{'ab'[number % 2]},{day},F1,{share * largest}")
    return "cow,group,day,follicle,diameter_mm\n" + "\n".join(rows)


@pytest.mark.parametrize(
    "maxima",
    [
        [12.5, 14, 10.6, 16.7, 13, 11],
        [12, 13, 12, 13, 12, 12],
        [12.3] * 6,
        [12.31, 12.32, 12.34] * 2,
    ],
    ids=["spread", "whole", "alike", "narrow"],
)
def test_points_and_means_lie_at_their_values(maxima, tmp_path):
    path = tmp_path / "scans.csv"
    path.write_text(sheet_with(maxima))
    plots = strip_plots(fj.describe(fj.read(path)))["Wave 1"]
    (plot,) = [plot for plot in plots if plot.title.startswith("Maximum diameter")]
    figure = ElementTree.fromstring(str(template("parts").module.strip_plot(plot)).strip())

    labels = [text for text in figure.iter("text") if "y" in text.attrib]
    heights = [float(label.get("y")) - 4 for label in labels][::-1]
    values = [float(label.text) for label in labels][::-1]
    within = abs(values[0] - values[-1]) / 500

    def value_at(height):
        return np.interp(float(height), heights, values, left=np.nan, right=np.nan)

    points = {
        dot.findtext("title").rpartition(":")[0]: value_at(dot.get("cy"))
        for dot in figure.iter("circle")
    }
    assert points == pytest.approx(dict(zip(NAMES, maxima, strict=True)), abs=within)
    bars = [
        path.get("d").split()[1].removesuffix("h20")
        for path in figure.iterfind(".//*[@class='mean']")
    ]
    means = [np.mean(maxima[::2]), np.mean(maxima[1::2])]
    assert list(map(value_at, bars)) == pytest.approx(means, abs=within)
