"""Small ODE models with closed forms, and records for them."""

import jax.numpy as jnp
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


class Boehm(fj.OdeModel):
    """The dimers of STAT5 in the cytoplasm and the nucleus, by Boehm et al. (2014), with their bounds."""

    epo_decay: float = fj.parameter(1e-5, 1e5)
    export_hetero: float = fj.parameter(1e-5, 1e5)
    export_homo: float = fj.parameter(1e-5, 1e5)
    import_hetero: float = fj.parameter(1e-5, 1e5)
    import_homo: float = fj.parameter(1e-5, 1e5)
    phosphorylation: float = fj.parameter(1e-5, 1e5)

    def initial_values(self):
        # The monomers are A and B, and the dimers AA, AB and BB.
        return {
            "monomers": 207.6 * jnp.array([0.693, 0.307]),
            "dimers": jnp.zeros(3),
            "nuclear": jnp.zeros(3),
        }

    def rates(self, t, y):
        a, b = y["monomers"]
        formed = (
            1.25e-7
            * jnp.exp(-self.epo_decay * t)
            * self.phosphorylation
            * jnp.stack([a * a, a * b, b * b])
        )
        imported = jnp.stack([self.import_homo, self.import_hetero, self.import_homo]) * y["dimers"]
        exported = (
            jnp.stack([self.export_homo, self.export_hetero, self.export_homo]) * y["nuclear"]
        )
        aa, ab, bb = exported * 0.45 / 1.4 - formed
        monomers = jnp.stack([2 * aa + ab, 2 * bb + ab])
        return {
            "monomers": monomers,
            "dimers": formed - imported,
            "nuclear": imported * 1.4 / 0.45 - exported,
        }

    def observables(self, t, y):
        (a, b), (aa, ab, bb), share = y["monomers"], y["dimers"], 0.107
        active_a, active_b = ab + 2 * aa * share, ab + 2 * bb * (1 - share)
        all_a, all_b = active_a + a * share, active_b + b * (1 - share)
        shares = {
            "pSTAT5A_rel": active_a / all_a,
            "pSTAT5B_rel": active_b / all_b,
            "rSTAT5A_rel": all_a / (all_a + all_b),
        }
        return {name: 100 * value for name, value in shares.items()}


def animal(days, values, name="a", *, limit=-np.inf, **labels):
    samples = [
        (day, max(value, limit), value < limit) for day, value in zip(days, values, strict=True)
    ]
    return fj.Cow(name, series={"y": samples}, **labels)


def row(pooled, parameter, term):
    return next(own for own in (*pooled.rows, *pooled.signed_rows) if own[:2] == (parameter, term))
