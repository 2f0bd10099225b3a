"""Tail-risk spillover: how bad the others' days are when one asset is in distress, and how a crash spreads.

The daily returns are simulated. To use your own, replace `simulated_returns`.
"""

import argparse

import numpy as np
import pandas as pd

import qdagx_torch as qd

LEVELS = (0.05, 0.5, 0.95)
SOURCE, SAMPLES, DAYS_AHEAD = "bank", 4000, 3


def simulated_returns(days: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns in percent, and the stress on each day.

    The market moves everything. The bank moves the insurer only under stress, and the insurer moves the
    builder a day later. The bank's losses leave the broker's median alone but widen its swings.
    """
    market, stress = rng.laplace(size=days) / 1.4, rng.uniform(size=days)
    shock = 1 - rng.gamma(2, 0.5, (4, days))  # losses have the longer tail
    bank = 0.8 * market + 1.5 * shock[0]
    insurer = 0.5 * market + 0.9 * (stress > 0.5) * bank + shock[1]
    returns = {
        "market": market,
        "bank": bank,
        "insurer": insurer,
        "builder": 0.4 * market + 0.6 * np.r_[0, insurer[:-1]] + shock[2],
        "broker": 0.6 * market + np.maximum(1 - 0.3 * bank, 0.2) * rng.laplace(size=days),
        "utility": 0.6 * market + shock[3],
    }
    return pd.DataFrame(returns), pd.DataFrame({"stress": stress})


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}:\n{table.rename_axis(index=None, columns=None).round(2).to_string()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=1500)
    parser.add_argument("--chains", type=int, default=16)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    returns, state = simulated_returns(given.days, np.random.default_rng(given.seed))
    fit = qd.fit(returns, state, lags=1, taus=LEVELS, chains=given.chains, seed=given.seed)
    print(fit.directions()[["parent", "child", "direction_open", "shape"]].to_string(index=False))

    # Seeing the bank fall also tells of the market, so even the utility's tail moves.
    regimes = pd.DataFrame({"stress": [0.2, 0.8]}, ["calm", "stressed"])
    usual, crash = returns[SOURCE].quantile([0.5, LEVELS[0]])
    normal, covar = (
        fit.sample(SAMPLES, given={SOURCE: value}, x=regimes, seed=given.seed).quantile(LEVELS[0], "sample")
        for value in (usual, crash)
    )
    show(f"CoVaR: the 5% quantiles when the {SOURCE} is seen to return {crash:.1f}", covar.to_pandas().T)
    show(f"Delta CoVaR: less those when it returns {usual:.1f}", (covar - normal).to_pandas().T)

    # Setting it tells nothing of the market. Under one seed both sets of paths have the same noise.
    spared, hit = (
        fit.forecast(DAYS_AHEAD, size=SAMPLES, x=regimes.loc["stressed"], do={SOURCE: value}, seed=given.seed)
        for value in (usual, crash)
    )
    show(
        f"Impulse response to the {SOURCE}'s own crash under stress, by day",
        (hit - spared).mean("sample").to_pandas().T,
    )
    risk = {
        name: -paths.mean("response").cumsum("step").quantile(LEVELS[0], "sample").to_pandas()
        for name, paths in (("spared", spared), ("crash", hit))
    }
    show("Value at risk (5%) of equal holdings, up to each day", pd.DataFrame(risk).T)


if __name__ == "__main__":
    main()
