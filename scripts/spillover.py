"""Tail-risk spillover: how a crash in one asset moves the bad days of the others, in calm and in stress.

The daily returns are simulated. To use your own, replace `simulated_returns`.
"""

import argparse

import numpy as np
import pandas as pd

import qdagx_torch as qd

LEVELS = (0.05, 0.5, 0.95)
SOURCE = "bank"


def simulated_returns(days: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns in percent, and the market's state on each day.

    The bank moves the insurer only under stress, and the insurer moves the builder. The bank's losses leave
    the broker's median alone but widen its swings. The utility follows nothing but the market.
    """
    market, stress = rng.standard_normal(days), rng.uniform(size=days)
    shock = 1 - rng.gamma(2, 0.5, (5, days))  # losses have the longer tail
    bank = 0.8 * market + 1.5 * shock[0]
    insurer = 0.5 * market + 0.9 * (stress > 0.5) * bank + shock[1]
    returns = {
        "bank": bank,
        "insurer": insurer,
        "builder": 0.4 * market + 0.6 * insurer + shock[2],
        "broker": 0.6 * market + np.maximum(1 - 0.3 * bank, 0.2) * rng.laplace(size=days),
        "utility": 0.3 * market + shock[4],
    }
    return pd.DataFrame(returns), pd.DataFrame({"market": market, "stress": stress})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=1500)
    parser.add_argument("--chains", type=int, default=16)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    returns, state = simulated_returns(given.days, np.random.default_rng(given.seed))

    # Edges may vary with stress. The market's return is a common cause, so it enters the intercepts.
    fit = qd.fit(returns, state, adjust_for=["market"], taus=LEVELS, chains=given.chains, seed=given.seed)
    print(fit.directions()[["parent", "child", "direction_open", "shape"]].to_string(index=False))

    regimes = pd.DataFrame({"market": 0.0, "stress": [0.2, 0.8]}, ["calm", "stressed"])
    usual, crash = returns[SOURCE].quantile([0.5, LEVELS[0]])
    spillover = {}
    for asset in returns.columns.drop(SOURCE):
        found = fit.effect(SOURCE, asset, low=usual, high=crash, tau=LEVELS[0], x=regimes)
        spillover[asset] = found.squeeze("tau", drop=True).to_pandas().rename_axis(None)
    print(f"\nChange in the 5% quantile when the {SOURCE} returns {crash:.1f} instead of {usual:.1f}:")
    print(pd.concat(spillover).round(2).to_string())

    risk = {}
    for name, do in {"any day": None, "crash": {SOURCE: crash}}.items():
        portfolio = fit.sample(20_000, do=do, x=regimes, seed=given.seed).mean("response")
        risk[name] = -portfolio.quantile(LEVELS[0], "sample").to_pandas()
    print("\nValue at risk (5%) of equal holdings:")
    print(pd.DataFrame(risk).round(2).rename_axis(None).to_string())


if __name__ == "__main__":
    main()
