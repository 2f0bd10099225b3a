"""A small fit whose pictures can be worked out on paper, with labels that are easy to misread."""

import warnings

import numpy as np
import pandas as pd

import qdagx_torch as qd
from qdagx_torch.guide.orders import Doubt, Shape
from tests.posterior.handmade import make_result, noisy_result, random_tables, with_orders

A, B, C, D, E = NAMES = ["<script>alert(1)</script>", "=1+1", "</script><!--", "_$\\oops$", "{{ 7 * 7 }} & β"]
DOSE, SITE = "<img src=x onerror=alert(2)>", "site"
N = 41
PEOPLE = [f"<b>{i}</b>" for i in range(N)]
DOSES = np.linspace(-1, 1, N)
TAUS = (0.1, 0.5, 0.9)
THRESHOLD = 0.32


def known_fit(*, chains=8, draws=5):
    """The edges are:

    - A -> B: the dose, times 0.9 to 1.1 over the draws, so off for doses near 0; at every level.
    - B -> C: -0.8, at the top level only.
    - C -> D: 0.5, but reversed in a quarter of the chains; at every level.
    - A -> E: 1 at the site "<i>south</i>", which every fourth individual is from; at the middle level only.
    """
    y = pd.DataFrame(np.random.default_rng(0).standard_normal((N, 5)), PEOPLE, NAMES)
    south = np.arange(N) % 4 == 1
    x = pd.DataFrame({SITE: pd.Categorical(np.where(south, "<i>south</i>", "north")), DOSE: DOSES}, PEOPLE)
    y[B] += 4 * DOSES * y[A]  # which covariate acts is tested on the data
    y[E] += (2 + 4 * south) * y[A]
    factors = np.linspace(0.9, 1.1, draws)

    def draw(level, chain, number):
        edges = {(A, B): (DOSES * factors[number], THRESHOLD), (D, C) if chain % 4 == 3 else (C, D): 0.5}
        return edges | [{}, {(A, E): south * 1.0}, {(B, C): -0.8}][level]

    return qd.Fit(make_result(y, x, draw, taus=TAUS, chains=chains, draws=draws))


def ordered_fit():
    """`known_fit` with a posterior over orders.

    A -> B is settled and C - D open. A -> E is faint, and the scores lean against B - C. They
    also relate B -> D and D - E, which no level joins.
    """
    arrows = {
        (A, B): (0.99, Doubt.NONE),
        (C, D): (0.75, Doubt.EVEN),
        (C, B): (0.6, Doubt.OPPOSED),
        (B, D): (0.98, Doubt.NONE, Shape.CURVE | Shape.SPREAD),
        (D, E): (0.93, Doubt.FRAGILE, Shape.CURVE),
    }
    return qd.Fit(with_orders(known_fit()._result, arrows, ([NAMES] * 3 + [[A, B, D, C, E]]) * 2))


def large_fit():
    """The size of the lung data, with names as long as theirs, but few draws."""
    y, x = random_tables(n=306, p=67, q=2)
    y.columns = [("AR", "CCNB", "SERPIN", "MAPK1, MAPK", "RPS6K", "ERBB")[k % 6] + str(k) for k in range(67)]
    return qd.Fit(noisy_result(y, x, taus=tuple(np.arange(1, 10) / 10), chains=2, draws=8))


def planted_fit(seed=0, *, steady=0.6):
    """Responses that follow the draws, so that the tests have something to find. The edges are:

    - A -> B: 1.2 at the site "south", and -0.4 elsewhere.
    - B -> C: `steady`.
    - C - D: -0.5, with its direction open.
    - A -> E: -0.9 times the normal quantile of the level, since A narrows the spread of E.
    """
    rng, n = np.random.default_rng(seed), 300
    south, (noise_b, noise_c, noise_d, noise_e) = np.arange(n) % 3 == 0, rng.standard_normal((4, n))
    slope, a = np.where(south, 1.2, -0.4), rng.uniform(-2, 2, n)
    b = slope * a + noise_b
    c = steady * b + noise_c
    columns = a, b, c, noise_d - 0.5 * c, (2 - 0.9 * a) * noise_e
    y = pd.DataFrame(dict(zip(NAMES, columns, strict=True)), [f"<b>{i}</b>" for i in range(n)])
    x = pd.DataFrame({SITE: pd.Categorical(np.where(south, "south", "north")), DOSE: rng.random(n)}, y.index)

    def draw(level, chain, number):
        tails = [{(A, E): 1.15}, {}, {(A, E): -1.15}][level]
        return {(A, B): slope, (B, C): steady, (C, D): -0.5} | tails

    arrows = dict.fromkeys([(A, B), (B, C), (A, E)], (0.99, Doubt.NONE)) | {(C, D): (0.6, Doubt.EVEN)}
    return qd.Fit(with_orders(make_result(y, x, draw, taus=TAUS), arrows))


SECRETS = r"MRN(?=\d{7})|Tristan|987\.65|9203\.27"


def patients(n=200):
    """Tables with the `SECRETS`: record numbers, a site of two patients, a wild response and a wild age."""
    rng = np.random.default_rng(0)
    ids = pd.Index([f"MRN{number}" for number in 10**6 + rng.choice(10**6, n, replace=False)], name="patient")
    age, hiv, site = (
        rng.normal(60, 11, n).round(2),
        rng.random(n) < 0.3,
        rng.choice(["Hull", "Leeds", "York"], n),
    )
    site = np.where(np.isin(np.arange(n), [7, 90]), "Tristan da Cunha", site)
    x = pd.DataFrame({"age": age, "hiv": hiv * 1.0, "site": pd.Categorical(site)}, ids)
    y = pd.DataFrame(rng.standard_normal((n, 4)), ids, list("abcd"))
    y["b"] += 2 * hiv * y["a"]
    y["c"] += (age - 60) / 10 * y["b"]
    y["d"] += 2 * (site == "York") * y["a"]
    y.iloc[11, 3], x.iloc[5, 0] = -987.654, 9203.27
    return y, x


def shaped_fit():
    """A real fit, in which `a` acts on a U, a spread, a log-normal, a count and a yes or no."""
    rng, n = np.random.default_rng(0), 500
    a, *noise = rng.standard_normal((6, n))
    y = pd.DataFrame({"a": a, "u": a**2 + noise[0] / 2, "spread": np.exp(0.6 * a) * noise[1]})
    y["log"], y["count"] = np.exp(0.8 * a + 0.6 * noise[2]), rng.poisson(np.exp(0.3 + 0.6 * a))
    y["ill"] = np.where(a + noise[3] > 0, "<i>ill</i>", "no")
    y["after"] = 2 * (y["ill"] != "no") + noise[4]
    y.loc[a.argmax(), "count"] = 17
    settings = {"chains": 4, "warmup": 60, "draws": 30, "thin": 1, "seed": 1, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        return qd.fit(y, taus=TAUS, tiers=[["a"], list(y)[1:-1], ["after"]], **settings)
