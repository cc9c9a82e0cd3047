"""The method of a pooled fit, in sentences that a paper can cite."""

from collections.abc import Iterator

from follijax.display import listed
from follijax.fitting.cautions import describe_prior
from follijax.study.pooling.estimation import Estimate
from follijax.study.pooling.population import VAGUE, Population
from follijax.study.pooling.variation import GAMMA_SHAPE


def describe_method(estimate: Estimate) -> Iterator[str]:
    """Yield the estimation method, the distribution of the random effects, and every prior."""
    population = estimate.linear.population
    was_corrected = estimate.point is not estimate.linear.point
    last_step = ", and one Laplace step corrected the fixed effects" if was_corrected else ""
    yield (
        "A nonlinear mixed-effects model was linearised at each animal's own estimates (Lindstrom "
        f"and Bates 1990). The variances were estimated by REML{last_step}. Degrees of freedom are "
        "Satterthwaite's."
    )
    if population.variation.fields:
        yield _about_random_effects(population)
    yield f"Weak priors: {'; '.join(_weak_priors(population))}."
    given = [describe_prior(name, prior) for name, prior in population.priors.items() if prior]
    if given:
        yield f"Your priors on the typical values: {listed(given)}."


def _about_random_effects(population: Population) -> str:
    variation = population.variation
    by_link: dict[str, list[str]] = {}
    for field in variation.fields:
        by_link.setdefault(population.links[field].name, []).append(field)
    distributions = "; ".join(f"{name} for {listed(fields)}" for name, fields in by_link.items())
    structure = "They are independent"
    if len(variation.correlated) > 1:
        structure = f"Those of {listed(variation.correlated)} are correlated"
    return f"Random effects are {distributions}. {structure}."


def _weak_priors(population: Population) -> Iterator[str]:
    yield f"gamma with shape {GAMMA_SHAPE:g} on each standard deviation"
    if len(population.variation.correlated) > 1:
        yield "LKJ(2) on the correlations"
    if all(link.name == "normal" for link in population.links.values()):
        return
    narrower = []
    for term in population.terms:
        if spread := population.declared_spread(term):
            narrower.append(f"{term.field} ({spread:g})")
    text = f"normal with SD {VAGUE:g} on each log or logit of a fixed effect"
    if narrower:
        text += f", around the single fits' median, and with a smaller SD on {listed(narrower)}"
    yield text
