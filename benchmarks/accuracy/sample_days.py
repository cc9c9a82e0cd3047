"""Do suggested blood days beat evenly spaced ones? Joint refits of 200 simulated cows.

Each cow has daily scans and blood every third day. It gets 6 more samples, either way, and the
suggestion sees only the first fit, never the truth.
"""

import numpy as np

import follijax as fj
from benchmarks.simulated.cows import NOISE_PG_ML, blood_samples, observe, random_model

COWS, FURTHER = 200, 6

if __name__ == "__main__":
    rng = np.random.default_rng(3)
    models = {f"simulated-{k}": random_model(rng, 3) for k in range(COWS)}
    herd = {
        name: observe(
            model, rng, name, scans=np.arange(13.0), bloods=np.arange(0, 12.1, 3), limit=1.0
        )
        for name, model in models.items()
    }
    first = dict(fj.fit_herd(herd))

    def errors(days: dict[str, np.ndarray], parameter: str) -> np.ndarray:
        more = {
            name: fj.Cow(name, [*cow.measurements, *blood_samples(models[name], rng, days[name])])
            for name, cow in herd.items()
        }
        return np.array(
            [
                fit.parameters[parameter] / models[name].parameters()[parameter] - 1
                for name, fit in fj.fit_herd(more, joint=True)
            ]
        )

    # Never on a day that has a sample already: a cow holds one value per time.
    candidates = np.arange(0.125, 12, 0.25)
    even = dict.fromkeys(herd, np.linspace(0, 12, FURTHER + 2)[1:-1])
    for parameter in ("alpha", "epsilon"):
        chosen = {
            name: np.array(
                fj.suggest_samples(fit, FURTHER, [parameter], days=candidates, noise=NOISE_PG_ML)
            )
            for name, fit in first.items()
        }
        suggested, spaced = errors(chosen, parameter), errors(even, parameter)
        draws = rng.integers(COWS, size=(2000, COWS))
        low, high = np.percentile(
            np.abs(suggested)[draws].mean(axis=1) / np.abs(spaced)[draws].mean(axis=1), [2.5, 97.5]
        )
        print(
            f"{parameter}: mean error {np.abs(suggested).mean():.1%} suggested, "
            f"{np.abs(spaced).mean():.1%} even; ratio {low:.2f} to {high:.2f} (95%)"
        )
