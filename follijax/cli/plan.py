"""`follijax plan`."""

from typing import Annotated

from typer import Option

from follijax.cli import options


def run(
    fit: options.Fit,
    parameters: Annotated[
        list[str], Option("--for", metavar="NAME", help="A parameter to narrow.")
    ],
    samples: Annotated[int, Option(metavar="N", help="How many further blood samples.")] = 4,
    noise: Annotated[
        float | None, Option(metavar="SD", help="The assay's noise; by default the fit's.")
    ] = None,
    series: Annotated[
        str | None, Option(metavar="NAME", help="What is sampled; by default estradiol.")
    ] = None,
    model_file: options.ModelOption = None,
) -> None:
    """Name the days on which further blood samples would narrow the chosen parameters most."""
    from follijax.cli.models import stored_fit
    from follijax.fitting.uncertainty.design import suggest_samples

    days = suggest_samples(
        stored_fit(fit, model_file), samples, parameters, noise=noise, series=series
    )
    print(
        f"To narrow {', '.join(parameters)}, "
        f"sample blood on days {', '.join(f'{day:.2f}' for day in days)}."
    )
