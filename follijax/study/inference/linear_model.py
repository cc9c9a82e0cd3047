"""Groups, blocks, factors and periods as the categorical terms of one linear model.

A term's sum of squares is of type II: it is what the term adds to all others that do not contain
it. Comparing the two fits gives its degrees of freedom too, also where cells are empty or one block
lies within another.
"""

import functools
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from scipy import stats
from statsmodels.regression.linear_model import OLS, RegressionResults

from follijax.study.inference.results import GROUP, LINEAR_MODEL, TREND, Difference, Significance

Columns = Float[np.ndarray, "unit column"]

_ROUNDING = 1e-9


class LinearModel:
    """The model of some values.

    Args:
        values: one for each unit.
        groups: each unit's group.
        reference: the group from which differences are taken.
        others: each unit's category in the further terms, by their names.
        animals: in a crossover, each unit's animal.
    """

    def __init__(
        self,
        values: Sequence[float],
        groups: Sequence[str],
        reference: str,
        others: Mapping[str, Sequence[str]],
        animals: Sequence[str] | None,
    ) -> None:
        self._values = np.array(values, float)
        self._groups = np.array(groups)
        self._reference = reference
        self._compared = [group for group in dict.fromkeys(groups) if group != reference]
        self._group_columns = _indicators(groups, self._compared)
        self._others = {name: _indicators(levels) for name, levels in others.items()}
        self._base = _indicators(animals) if animals else np.ones((len(values), 1))

    def difference(self, group: str) -> Difference | None:
        """Return it from the additive model, or None if the other terms hide it or fit exactly."""
        if group not in self._compared or self._reference not in self._groups:
            return None
        index = self._compared.index(group)
        without = np.delete(self._group_columns, index, axis=1)
        is_estimable = self._fit(without, *self._others.values()).df_resid > self._additive.df_resid
        if not (is_estimable and self._has_error(self._additive)):
            return None
        contrast = np.eye(len(self._additive.params))[index]
        test = self._additive.t_test(contrast)
        ((lower, upper),) = test.conf_int()
        significance = Significance(
            LINEAR_MODEL, test.pvalue.item(), test.tvalue.item() ** 2, 1, self._additive.df_resid
        )
        return Difference(
            n=int(np.sum(self._groups == group)),
            n_reference=int(np.sum(self._groups == self._reference)),
            value=test.effect.item(),
            lower=float(lower),
            upper=float(upper),
            significance=significance,
        )

    def effects(
        self, factors: Sequence[str], doses: Mapping[str, float] | None
    ) -> dict[str, Significance]:
        """Return the F tests. All share the error of the model with the factors' interactions."""
        main = {GROUP: self._group_columns, **self._others}
        interactions = {
            name: _products(self._group_columns, self._others[name])
            for name in factors
            if name in self._others
        }
        full = self._fit(*main.values(), *interactions.values())
        if not self._has_error(full):
            return {}

        tests = {}
        for name, columns in main.items():
            rest = [other for key, other in main.items() if key != name]
            if name != GROUP:
                rest += [other for key, other in interactions.items() if key != name]
            tests[name] = self._added(columns, rest, full)
        for name, columns in interactions.items():
            rest = [*main.values(), *(other for key, other in interactions.items() if key != name)]
            tests[f"{GROUP} x {name}"] = self._added(columns, rest, full)
        if doses:
            amounts = np.array([[doses[group]] for group in self._groups])
            scaled = amounts / np.abs(amounts).max(initial=_ROUNDING)
            tests[TREND] = self._added(scaled, list(self._others.values()), full)
        return {name: test for name, test in tests.items() if test}

    @functools.cached_property
    def _additive(self) -> RegressionResults:
        return self._fit(self._group_columns, *self._others.values())

    def _fit(self, *terms: Columns) -> RegressionResults:
        with warnings.catch_warnings():
            # Columns repeat each other on purpose. Only what is estimable is reported.
            warnings.filterwarnings("ignore", ".*rank-deficient")
            return OLS(self._values, np.hstack([*terms, self._base]), hasconst=True).fit()

    def _has_error(self, fit: RegressionResults) -> bool:
        rounding = _ROUNDING**2 * np.sum(self._values**2)
        return fit.df_resid >= 1 and fit.ssr > rounding

    def _added(
        self, term: Columns, rest: list[Columns], full: RegressionResults
    ) -> Significance | None:
        without = self._fit(*rest)
        with_term = self._fit(term, *rest)
        freedom = without.df_resid - with_term.df_resid
        if freedom < 1:
            return None
        statistic = max(without.ssr - with_term.ssr, 0) / freedom / full.mse_resid
        p = stats.f.sf(statistic, freedom, full.df_resid)
        return Significance(
            LINEAR_MODEL, float(p), float(statistic), float(freedom), float(full.df_resid)
        )


def _indicators(levels: Sequence[str], kept: Sequence[str] | None = None) -> Columns:
    kept = sorted(set(levels)) if kept is None else kept
    return (np.array(levels)[:, None] == np.array(kept, str)[None]).astype(float)


def _products(first: Columns, second: Columns) -> Columns:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
