"""Small simulated studies of straight lines, by no model of the package."""

import numpy as np

import follijax as fj


def scanned(name, group, *, size=15.0, ovulates_on=10, last_scan=14, progesterone=None, **labels):
    """A cow with daily scans. Her follicle has this size on the day before it ovulates."""
    rows = [(day, "small", 3.0) for day in range(last_scan + 1)]
    for day in range(max(ovulates_on - 9, 0), min(ovulates_on, last_scan + 1)):
        rows.append((day, "F", size - (size - 4) / 8 * (ovulates_on - 1 - day)))
    if ovulates_on <= last_scan:
        rows.append((ovulates_on, "F", None, False, True))
    series = None if progesterone is None else {"progesterone": list(enumerate(progesterone))}
    return fj.Cow(name, rows, group=group, series=series, **labels)


def with_sizes(table):
    """A cow for each row of a table with her name, group, size, and perhaps a period and covariates."""
    cows = []
    for row in table.to_dict("records"):
        name, group, size, period = (
            row.pop("cow"),
            row.pop("group"),
            row.pop("size"),
            row.pop("period", None),
        )
        cows.append(scanned(name, group, size=size, period=period, covariates=row))
    return cows


def null_study(rng, design):
    """Return cows whose groups do not differ, and the arguments of `describe`.

    Farms, periods and diets do differ, the farms are unbalanced, and a fifth of the cows leave
    early.
    """
    groups = ["0", "1", "2", "4"] if design == "doses" else ["Control", "Treated"]
    cows = []
    for number in range(16 if design == "crossover" else 32):
        own_size, own_day = rng.normal(0, 1), rng.normal(0, 1)
        place = number % len(groups)
        farm = int(rng.random() < (0.25, 0.75)[place]) if design == "blocks" else 0
        diet = number // 2 % 2 if design == "factorial" else 0
        if design == "crossover":
            order = groups if number % 4 else groups[::-1]
            records = [(group, period) for period, group in enumerate(order, 1)]
        else:
            records = [(groups[place], None)]
        for group, period in records:
            shift = 3 * farm + 2 * diet + 2 * (period == 2)
            cows.append(
                scanned(
                    f"simulated-{number}",
                    group,
                    size=15 + own_size + shift + rng.normal(0, 0.7),
                    ovulates_on=max(round(14 + own_day + shift + rng.normal(0, 2)), 9),
                    last_scan=int(rng.integers(8, 20)) if rng.random() < 0.2 else 21,
                    progesterone=np.exp(rng.normal(1 + shift / 10, 0.2))
                    * np.array([0.1, 1, 2, 1, 0.05]),
                    period=period and str(period),
                    covariates={"farm": farm, "diet": diet},
                )
            )
    options = {"blocks": {"blocks": ["farm"]}, "factorial": {"factors": ["diet"]}}.get(design, {})
    return cows, options | {"windows": {"early": (0, 14)}}
