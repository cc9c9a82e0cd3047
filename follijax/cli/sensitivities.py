"""`follijax sensitivities`."""

from follijax.cli import options
from follijax.files import write_text


def run(
    model: options.ModelArgument = None,
    model_file: options.ModelOption = None,
    changes: options.Set = None,
    days: options.DaysOption = None,
    step: options.StepOption = 0.1,
    no_report: options.NoReport = False,
    out: options.Out = options.RESULTS,
) -> None:
    """Write the derivatives of x, s and the hormones by every parameter to sensitivities.csv."""
    options.prepare(out)
    from follijax.cli.models import model_in
    from follijax.solvers.request import days_until
    from follijax.solvers.sensitivities import sensitivities

    chosen, title, last = model_in(model, model_file, changes)
    table = sensitivities(chosen, days_until(last if days is None else days, step))
    write_text(out / "sensitivities.csv", table.to_csv(index=False))
    if not no_report:
        from follijax.report import model_figures, style

        style.write_png(out / "sensitivities.png", model_figures.plot_sensitivities(table, title))
    print(f"Results are in {out}.")
