"""Small ODE models with closed forms, and records for them."""

import numpy as np

import follijax as fj


class Decay(fj.OdeModel):
    k: float = fj.parameter()
    y0: float = fj.parameter()

    def initial_values(self):
        return {"y": self.y0}

    def rates(self, t, y):
        return {"y": -self.k * y["y"]}


class Line(fj.OdeModel):
    start: float = fj.parameter(lower=-np.inf)
    gain: float = fj.parameter(lower=-np.inf)

    def initial_values(self):
        return {"y": self.start}

    def rates(self, t, y):
        return {"y": self.gain}


class Uptake(fj.OdeModel):
    """y rises from 0 towards `level`, which may be negative."""

    level: float = fj.parameter(lower=-np.inf)
    rate: float = fj.parameter()

    def initial_values(self):
        return {"y": 0.0}

    def rates(self, t, y):
        return {"y": self.rate * (self.level - y["y"])}


def animal(days, values, name="a", *, limit=-np.inf, **labels):
    samples = [(day, max(value, limit), value < limit) for day, value in zip(days, values, strict=True)]
    return fj.Cow(name, series={"y": samples}, **labels)


def row(pooled, parameter, term):
    return next(own for own in (*pooled.rows, *pooled.signed_rows) if own[:2] == (parameter, term))
