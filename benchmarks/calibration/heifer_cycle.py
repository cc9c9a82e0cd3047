"""The preset `heifer-cycle` against published figures for cattle.

With "calibrate", fit its parameters to them first.

Only the undisturbed figures enter the calibration. The ablations are predictions.
"""

import sys

import numpy as np
from scipy.optimize import least_squares

import follijax as fj
from follijax.study.definitions import Curve, measures_of

DAYS = np.linspace(0, 21, 421)
PUBLISHED = {  # value, and how far from it is as good
    "day of deviation": (2.8, 0.2),
    "largest at deviation": (8.5, 0.2),
    "second at deviation": (7.2, 0.2),
    "dominant on day 7": (15.8, 0.4),
    "dominant's maximum": (15.8, 0.4),
    "day by which it has shrunk by 0.5 mm": (11.0, 0.5),
    "subordinate's maximum": (8.0, 0.3),
    "day of that maximum": (3.1, 0.3),
    "day by which it has shrunk by 0.5 mm, subordinate": (5.7, 0.5),
    "dominant's regression": (1.1, 0.1),
    "subordinate's regression": (1.2, 0.2),
    "estradiol before ovulation": (9.85, 1.0),
}
CALIBRATED = (
    "growth_rate",
    "regression_rate",
    "lifespan",
    "plateau",
    "dominance_size",
    "vigour_2",
    "x0_2",
    "e2_output",
)


def figures(model: fj.LifeCycle) -> list[float]:
    wave = fj.simulate(model, DAYS)
    sizes = np.asarray(wave.x)
    first, second = (
        Curve(DAYS[seen], sizes[None, seen, k])
        for k in (0, 1)
        for seen in [(sizes[:, k] >= 3.5) & (DAYS < 19)]
    )
    of_first, of_second = (
        measures_of(first, second, None, 4, 0, False),
        measures_of(second, None, None, 4, 0, False),
    )

    def shrunk(curve: Curve) -> float:
        top = curve.values[0].argmax()
        return np.interp(0.5, curve.values[0, top] - curve.values[0, top:], curve.days[top:])

    deviation, slopes = of_first["deviation_day"][0], np.gradient(second.values[0], second.days)
    rising = second.days < second.days[slopes.argmin()]
    return [
        deviation, of_first["deviation_diameter_mm"][0], second.on([deviation])[0, 0], first.on([7.0])[0, 0],
        of_first["max_diameter_mm"][0], shrunk(first),
        of_second["max_diameter_mm"][0], np.interp(0, -slopes[rising], second.days[rising]), shrunk(second),
        of_first["regression_mm_per_day"][0], of_second["regression_mm_per_day"][0], float(wave.e2.max()),
    ]  # fmt: skip


def calibrated(model: fj.LifeCycle) -> fj.LifeCycle:
    def varied(logs: np.ndarray) -> fj.LifeCycle:
        calibrated = {
            name: model.parameters()[name] * np.exp(log)
            for name, log in zip(CALIBRATED, logs, strict=True)
        }
        return model.replace(
            **calibrated,
            s0_2=0.1 * calibrated["x0_2"],
            x0_5=calibrated["x0_2"],
            s0_5=0.1 * calibrated["x0_2"],
            vigour_5=calibrated["vigour_2"],
        )

    values, errors = np.array(list(PUBLISHED.values())).T
    best = varied(
        least_squares(
            lambda logs: (figures(varied(logs - 1)) - values) / errors,
            np.ones(len(CALIBRATED)),
            diff_step=3e-3,
            x_scale=0.1,
        ).x
        - 1
    )
    print({name: round(best.parameters()[name], 3) for name in CALIBRATED})
    return best


def ablations(model: fj.LifeCycle) -> None:
    def ablated(day: float) -> fj.LifeCycle:
        return model.replace(removal_day_1=day, ovulates_1=0)

    def next_wave(heifer: fj.LifeCycle) -> float:
        """The first day from day 4 on which a follicle that enters at 4 mm gains 1 mm within a day."""
        entries = np.arange(4, 14, 0.1)
        gains = (
            fj.simulate(heifer.replace(entry_day=[0.2] * 3 + [day, 30, 30]), day + 1).x[0, 3] - 4
            for day in entries
        )
        return next(day for day, gain in zip(entries, gains, strict=True) if gain > 1)

    second = np.asarray(fj.simulate(ablated(3), DAYS).x[:, 1])
    print(
        "dominant removed on day 3: "
        f"the subordinate reaches {second.max():.1f} mm on day {DAYS[second.argmax()]:.1f}"
    )
    print(
        f"a next wave could start on day {next_wave(ablated(3)):.1f}, "
        f"against {next_wave(model):.1f} undisturbed"
    )
    for day in (1, 2, 3, 4, 5, 6, 7):
        sizes = np.asarray(fj.simulate(ablated(day), DAYS).x[:, 1])
        print(
            f"removed on day {day}: the largest left is {np.interp(day, DAYS, sizes):.1f} mm, "
            f"and reaches {sizes[day <= DAYS].max():.1f}"
        )


if __name__ == "__main__":
    heifer = calibrated(fj.preset("heifer-cycle")) if sys.argv[1:] else fj.preset("heifer-cycle")
    for (name, (published, _)), ours in zip(PUBLISHED.items(), figures(heifer), strict=True):
        print(f"{name}: published {published}, ours {ours:.2f}")
    ablations(heifer)
