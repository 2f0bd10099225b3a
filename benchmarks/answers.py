"""Covariate selection and held-out coverage on the bounded design (n=250, p=20, q=2), pooled over seeds."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

import qdagx_torch as qd
from qdagx_torch.study.simulate import true_covariates

TAUS = (0.1, 0.5, 0.9)
FITTED, HELD_OUT = 250, 2000


def run(seed: int, chains: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each level, true edge and covariate; and each level's held-out coverage."""
    data = qd.simulate(FITTED + HELD_OUT, 20, 2, seed=seed)
    assert data.x is not None
    fit = qd.fit(data.y[:FITTED], data.x[:FITTED], taus=TAUS, chains=chains, seed=seed, progress=False)
    parent, child = np.nonzero(data.coefficients(0.5).to_numpy()[0].any(axis=0))
    drives = true_covariates(data)[parent, child]
    scores = {
        measure: fit.covariate_probability(measure=measure).to_numpy()[:, parent, child].ravel()
        for measure in ("variation", "paper")
    }
    cells = pd.DataFrame(
        {
            "tau": np.repeat(TAUS, drives.size),
            "drives": np.tile(drives.ravel(), len(TAUS)),
            "constant": np.tile(np.repeat(~drives.any(axis=1), drives.shape[1]), len(TAUS)),
            **scores,
        }
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* outside the fitted range")
        quantiles = fit.predict(data.y[FITTED:], data.x[FITTED:]).to_numpy()
    coverage = (data.y[FITTED:].to_numpy() <= quantiles).mean(axis=(1, 2))
    return cells, pd.DataFrame({"tau": TAUS, "coverage": coverage})


def summary(cells: pd.DataFrame) -> pd.Series:
    figures = {}
    for measure in ("variation", "paper"):
        driving, idle = cells.loc[cells["drives"], measure], cells.loc[~cells["drives"], measure]
        figures[f"{measure}: AUC"] = mannwhitneyu(driving, idle).statistic / (len(driving) * len(idle))
        figures[f"{measure}: driving covariates above 0.5"] = (driving > 0.5).mean()
        figures[f"{measure}: covariates of constant edges above 0.5"] = (
            cells.loc[cells["constant"], measure] > 0.5
        ).mean()
    figures["driving covariates"] = cells["drives"].sum()
    figures["covariates of constant edges"] = cells["constant"].sum()
    return pd.Series(figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--chains", type=int, default=16)
    arguments = parser.parse_args()
    runs = [run(seed, arguments.chains) for seed in range(arguments.seeds)]
    cells, coverage = (pd.concat(parts) for parts in zip(*runs, strict=True))
    table = pd.DataFrame({tau: summary(rows) for tau, rows in cells.groupby("tau")})
    for statistic in ("mean", "min", "max"):
        table.loc[f"held-out coverage: {statistic} of seeds"] = coverage.groupby("tau")["coverage"].agg(
            statistic
        )
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
