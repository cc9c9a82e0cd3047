"""The method of a pooled fit, in sentences that a paper can cite."""

from collections.abc import Iterator

from follijax.display import listed
from follijax.fitting.cautions import describe_prior
from follijax.study.pooling.estimation import Estimate
from follijax.study.pooling.population import VAGUE
from follijax.study.pooling.variation import GAMMA_SHAPE


def describe_method(estimate: Estimate) -> Iterator[str]:
    """Yield the estimation method, the distribution of the random effects, and every prior."""
    population = estimate.linear.population
    variation = population.variation
    links = population.links
    if estimate.point is not estimate.linear.point:
        last_step = ", and one Laplace step corrected the fixed effects"
    else:
        last_step = ""
    yield (
        "A nonlinear mixed-effects model was linearised at each animal's own estimates (Lindstrom and Bates 1990). "
        f"The variances were estimated by REML{last_step}. Degrees of freedom are Satterthwaite's."
    )
    by_link: dict[str, list[str]] = {}
    for field in variation.fields:
        by_link.setdefault(links[field].name, []).append(field)
    if by_link:
        if len(variation.correlated) > 1:
            structure = f"Those of {listed(variation.correlated)} are correlated"
        else:
            structure = "They are independent"
        distributions = "; ".join(
            f"{name} for {listed(fields)}" for name, fields in by_link.items()
        )
        yield f"Random effects are {distributions}. {structure}."
    weak = [f"gamma with shape {GAMMA_SHAPE:g} on each standard deviation"]
    if len(variation.correlated) > 1:
        weak.append("LKJ(2) on the correlations")
    if any(link.name != "normal" for link in links.values()):
        weak.append(f"normal with SD {VAGUE:g} on each log or logit of a fixed effect")
    typical = {term.field for term in population.terms if term.kind == "typical"} - set(
        population.priors
    )
    declared = {}
    for field, spec in population.specs.items():
        if field in typical and links[field].name == "log-normal":
            declared[field] = spec.search.prior
    if narrower := [f"{field} ({prior[1]:g})" for field, prior in declared.items() if prior]:
        weak[-1] += f", around the single fits' median, and with a smaller SD on {listed(narrower)}"
    yield f"Weak priors: {'; '.join(weak)}."
    if given := [describe_prior(name, prior) for name, prior in population.priors.items() if prior]:
        yield f"Your priors on the typical values: {listed(given)}."
