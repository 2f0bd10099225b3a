"""A method's rows in the simulation study: the paper's metrics at each level of one data set."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

import qdagx_torch as qd
from qdagx_torch.study.metrics import count_arrows
from qdagx_torch.study.simulate import true_covariates, true_quantiles, true_theta

from .lasso import fit_lasso
from .ledger import Row
from .orders import order_agreement
from .paper_metrics import METRICS, adjusted_mse, estimation_norm, selection_rates
from .plug_in import edge_probability, plug_in


def positions(data: qd.Simulation) -> list[int]:
    return data.y.columns.get_indexer(data.order).tolist()


def by_covariate(values: np.ndarray) -> np.ndarray:
    return np.moveaxis(values, -1, 0)


def common_metrics(
    data: qd.Simulation,
    tau: float,
    order: Sequence[int],
    edges: Sequence[np.ndarray],
    covariates: Sequence[np.ndarray],
    quantiles: np.ndarray,
) -> dict[str, float]:
    """`edges` and `covariates` each hold the scores, then the selection if the method makes its own."""
    truth = data.coefficients(tau).values[0]
    rates: tuple[float, ...] = selection_rates(
        truth, *(np.broadcast_to(values, truth.shape) for values in edges)
    )
    rates += selection_rates(*map(by_covariate, (true_covariates(data), *covariates)))
    return {
        "tau": tau,
        **dict(zip(METRICS, rates, strict=False)),
        "mse": adjusted_mse(true_quantiles(data, tau)[0], quantiles, positions(data)),
        "order_agreement": order_agreement(order, truth.any(axis=0)),
    }


def score_fit(data: qd.Simulation, fit: qd.Fit, *, order: list[int] | None) -> Iterator[Row]:
    norm = partial(estimation_norm, order_known=order is not None)
    order = order or data.y.columns.get_indexer(fit.order()).tolist()
    diagnostics = fit.diagnostics()
    for level, tau in enumerate(fit.settings["taus"]):
        estimate = plug_in(fit, level)
        edges = edge_probability(fit, level)
        covariates = fit.covariate_probability(tau=tau, measure="paper").values[0]
        yield common_metrics(data, tau, order, [edges], [covariates], estimate.quantiles) | {
            "beta_norm": norm(data.coefficients(tau).values[0], estimate.beta),
            "theta_norm": norm(true_theta(data, tau)[0], estimate.theta),
            "reliable": int(diagnostics.reliable.iloc[level]),
            "rhat_median": diagnostics.rhat_median.iloc[level],
            **count_arrows(fit.edges(tau=tau), data.edges()),
        }


def score_lasso(data: qd.Simulation, order: list[int], taus: Sequence[float]) -> Iterator[Row]:
    y, x = data.y.to_numpy(), np.asarray(data.x)
    lasso = fit_lasso(y, x, order, taus)
    for tau, entry, kept, quantiles in zip(
        taus, lasso.entry, lasso.weights != 0, lasso.predict(y, x), strict=True
    ):
        edges, covariates = (entry.max(axis=-1), kept.any(axis=-1)), (entry[..., 1:], kept[..., 1:])
        yield common_metrics(data, tau, order, edges, covariates, quantiles)
