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

    chosen = model_in(model, model_file, changes)
    last_day = chosen.last_day if days is None else days
    table = sensitivities(chosen.model, days_until(last_day, step))
    write_text(out / "sensitivities.csv", table.to_csv(index=False))
    if not no_report:
        from follijax.report import model_figures, style

        figure = model_figures.plot_sensitivities(table, chosen.title)
        style.write_png(out / "sensitivities.png", figure)
    print(f"Results are in {out}.")
