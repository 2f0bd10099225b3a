"""`QuantileDAG`: `fit` as a scikit-learn estimator."""

import inspect
import os
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, Self

import networkx as nx
import numpy as np
import pandas as pd
from scipy.stats import gmean

from . import _fit
from ._errors import InputError, require
from .data.annotated import is_annotated, row_labels, unpacked_new
from .data.cells import key, keys
from .data.ids import Table
from .data.interventions import intervention_mask
from .data.messages import RESPONSES, listing
from .data.new_rows import new_data
from .data.reading import as_table, read_table
from .data.roles import as_labels
from .model.problem import DEFAULT_FACTORS, is_default
from .posterior.arguments import level_of
from .simulation.prediction import check_loss

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError:

    class BaseEstimator:  # type: ignore[no-redef]
        """So that `from qdagx_torch import *` and `help` work without the extra."""

        def __new__(cls, *_: Any, **__: Any) -> Any:
            return require("sklearn.base", "sklearn")


_SELF = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
_COVARIATES = inspect.Parameter("covariates", inspect.Parameter.KEYWORD_ONLY, default=None)
_OPTIONS = [  # scikit-learn takes only plain types as defaults
    option.replace(default=str(option.default)) if is_default(option.default) else option
    for option in inspect.signature(_fit.fit).parameters.values()
    if option.kind is option.KEYWORD_ONLY
]
_SIGNATURE = inspect.Signature([_SELF, _COVARIATES, *_OPTIONS])
_PER_ROW = ("groups", "interventions")
_KEEP_LABELS = 'In a Pipeline, set_output(transform="pandas") keeps the labels.'


class QuantileDAG(BaseEstimator):
    """`fit` as a scikit-learn estimator. Its one table holds the responses and the covariates.

    Args:
        covariates: The columns that are covariates, besides those of `adjust_for`: labels, positions in an
            array, or columns of an AnnData's obs. The other columns are the responses.
        **options: Any keyword of `fit`. Under cross-validation, `groups` and `interventions` must be
            indexed as the table is; `groups` may also name one of its columns.

    Attributes:
        fit_: The `Fit`, which has every level and individual.
        adjacency_matrix_: (child, parent), as in lingam: the strengths of `fit_.graph()`, open arrows too.
        causal_order_: The responses' positions, causes first. Each edge of the matrix follows it.
    """

    def __init__(self, /, **options: Any) -> None:
        bound = _SIGNATURE.bind(self, **options)
        bound.apply_defaults()
        self.__dict__.update(bound.kwargs)

    __init__.__signature__ = _SIGNATURE  # type: ignore[attr-defined]  # scikit-learn reads the options here

    # It has no getter, since scikit-learn takes whatever has an attribute `transform` for a transformer.
    transform = property(
        fset=lambda self, value: vars(self).update(transform=value),
        doc="The option of `fit`. It is set like the others, but only `get_params` reads it.",
    )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options. Each is also an attribute, except `transform`."""
        return {name: vars(self)[name] for name in self._get_param_names()}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True  # it is made dense
        tags.input_tags.allow_nan = self.missing != "error"
        return tags

    def fit(self, X: Any, y: None = None) -> Self:
        """`X` is a DataFrame, an array, an AnnData or a path. `y` is ignored."""
        options = {option.name: vars(self)[option.name] for option in _OPTIONS}
        table, labelled = _table(X)
        rows = row_labels(table) if is_annotated(table) else table.index
        for name in options.keys() & _PER_ROW:
            options[name] = _for_rows(name, options[name], rows, labelled)
        if isinstance(options["hidden_factors"], str) and options["hidden_factors"] == DEFAULT_FACTORS:
            options["hidden_factors"] = DEFAULT_FACTORS
        self.fit_ = fit = _fit.fit(*self._split(table), **options)
        columns = fit.y.columns.append(pd.Index(self._covariates())) if is_annotated(table) else table.columns
        self._columns, self.n_features_in_ = columns, len(columns)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(label, str) for label in columns):
            self.feature_names_in_ = columns.to_numpy(object)
        responses, rank = fit.y.columns.tolist(), {label: k for k, label in enumerate(fit.order())}
        graph = fit.graph().subgraph(responses)  # without their lagged copies
        self.adjacency_matrix_ = nx.to_numpy_array(graph, responses, weight="strength").T
        self.causal_order_ = [*map(responses.index, nx.lexicographical_topological_sort(graph, rank.get))]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """(rows, responses): `fit_.predict` at the level nearest the median.

        A row is NaN if it lacks its past under `lags`, or lacks a value and `missing` allows that.
        """
        _, predicted = self._predictions(*self._new_tables(X))
        return predicted[level_of(self.fit_.settings["taus"], None)]

    def score(self, X: Any, y: None = None) -> float:
        """The share of the check loss that parents and covariates remove: 1 at best, and 0 for none.

        It is one less the geometric mean, over levels and responses, of the loss relative to that of the
        fitted rows' plain quantile. The product of the losses stands for a joint likelihood, so unlike
        their sum it can compare two orders of the responses.
        """
        responses, covariates = self._new_tables(X)
        observed, predicted = self._predictions(responses, covariates)
        taus, counted = self.fit_.settings["taus"], ~np.isnan(observed) & self._natural(responses)
        plain = np.nanquantile(self.fit_.y, taus, axis=0)[:, None]
        ratios = []
        for k in np.flatnonzero(counted.any(axis=0)):
            rows = counted[:, k]
            loss, base = (
                check_loss(taus, observed[rows, k, None], values[..., k, None])
                for values in (predicted[:, rows], plain)
            )
            ratios += [*(loss[base > 0] / base[base > 0])]
        if not ratios:
            raise InputError("No value of these rows can be scored. Give more rows.")
        return float(1 - gmean(ratios))

    def _covariates(self) -> list[Hashable]:
        return [*dict.fromkeys(as_labels(self.covariates) + as_labels(self.adjust_for))]

    def _split(self, table: Any) -> tuple[Any, Any]:
        names = self._covariates()
        if is_annotated(table):
            return table, names
        if absent := [name for name in names if key(name) not in keys(table.columns)]:
            raise InputError(
                f"The table has no column {listing(absent)} to be a covariate. Its columns are "
                f"{listing(table.columns)}. {_KEEP_LABELS}"
            )
        chosen = keys(table.columns).isin(keys(names))
        return table.loc[:, ~chosen], table.loc[:, chosen] if names else None

    def _new_tables(self, X: Any) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        check_is_fitted(self)
        table, labelled = _table(X)
        if not labelled:
            if table.shape[1] != self.n_features_in_:
                raise InputError(
                    f"The array has {table.shape[1]} columns, but the fit had {self.n_features_in_}: "
                    f"{listing(self._columns)}. Give those, in that order."
                )
            table = table.set_axis(self._columns, axis=1)
        data = self.fit_._result.problem.data
        tables = unpacked_new(*self._split(table), data.layer, data.given_responses, data.x.columns)
        y, x = (part.frame if isinstance(part, Table) else part for part in tables)
        return y, x

    def _predictions(self, y: pd.DataFrame, x: pd.DataFrame | None) -> tuple[np.ndarray, np.ndarray]:
        """The responses (rows, p) and their quantiles (level, rows, p), with NaN where there are none."""
        fit, data = self.fit_, self.fit_._result.problem.data
        usable, total = np.arange(len(y)), len(y)
        if self.missing != "error" and not fit.settings.get("lags"):  # a series must not close its gaps
            used = [y.filter(data.given_responses), *([] if x is None else [x.filter(data.x.columns)])]
            usable = usable[np.all([part.notna().all(axis=1) for part in used], axis=0)]
            if not len(usable):
                raise InputError("Every row lacks a value, and only complete ones can be predicted.")
            y, x = y.iloc[usable], None if x is None else x.iloc[usable]
        given, parents, cohort = fit._observations(y, x)
        answer = fit._predictor.quantiles(parents, cohort, rearrange=True)
        rows = usable[new_data(data, y, x)[1].index.get_indexer(cohort.labels)]
        observed = np.full((total, given.shape[1]), np.nan)
        predicted = np.full((len(answer), *observed.shape), np.nan)
        observed[rows], predicted[:, rows] = given, answer
        return observed, predicted

    def _natural(self, y: pd.DataFrame) -> np.ndarray | bool:
        """(rows, p): the values that were not set from outside, if `interventions` has these rows."""
        if (marks := _matched(_read(self.interventions), y.index)) is None:
            return True
        table, blank = as_table(y, RESPONSES), pd.DataFrame(0, y.index, self.fit_.y.columns)
        mask = intervention_mask(marks, table, blank, np.arange(len(y)))
        return True if mask is None else ~mask


def _table(X: Any) -> tuple[Any, bool]:
    """An AnnData or a DataFrame, and whether its labels are its own."""
    if is_annotated(X) or isinstance(X, pd.DataFrame):
        return X, True
    table = as_table(X, "the table")
    return table.frame, table.labelled


def _read(interventions: Any) -> Any:
    return read_table(interventions) if isinstance(interventions, str | os.PathLike) else interventions


def _matched(value: Any, rows: pd.Index) -> pd.Series | pd.DataFrame | None:
    """The part of a labelled option that is about these rows, if it has them all."""
    if not isinstance(value, pd.Series | pd.DataFrame) or not value.index.is_unique:
        return None
    found = value.index.get_indexer(rows)
    return value.iloc[found] if (found >= 0).all() else None


def _for_rows(name: str, value: Any, rows: pd.Index, labelled: bool) -> Any:
    """Cross-validation splits the table and not the options, so only labels can tell which rows are left."""
    if name == "interventions":
        value = _read(value)
    elif isinstance(value, Mapping):
        value = pd.Series(value)
    if not pd.api.types.is_list_like(value) or isinstance(value, Mapping | Iterator):
        return value
    if len(value) == len(rows):
        return value
    if labelled and (part := _matched(value, rows)) is not None:
        return part
    raise InputError(
        f"{name} has {len(value)} rows, but the table has {len(rows)}, and no labels match them. Under "
        f"cross-validation, give the table and {name} as pandas objects with one index. {_KEEP_LABELS}"
    )
