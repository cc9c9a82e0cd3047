"""The pictures of a fit, and its self-contained HTML report."""

import base64
from importlib import resources
from pathlib import Path

import jinja2

from follijax.files import write_text
from follijax.fitting import wording
from follijax.fitting.result import FitResult
from follijax.report.fit_figures import plot_diagnostics, plot_fit, plot_profiles
from follijax.report.style import png, write_png


def write_report(result: FitResult, folder: Path) -> None:
    pictures = {"fit": png(plot_fit(result))} | ({"profiles": png(plot_profiles(result))} if result.profiles else {})
    for name, content in pictures.items():
        write_png(folder / f"{name}.png", content)
    pictures["diagnostics"] = png(plot_diagnostics(result))
    source = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    html = page.render(
        result=result,
        rows=wording.parameter_rows(result),
        uncertainty=wording.uncertainty_heading(result),
        findings=wording.findings(result),
        pictures={name: base64.b64encode(content).decode() for name, content in pictures.items()},
    )
    write_text(folder / "report.html", html)
