"""What is compared, and how a difference is measured against its Monte Carlo error."""

import numpy as np
import pandas as pd

from tests.sampler.exactness.reference import all_dags, graphs_of

# A normal score passes this once in 26 million, so 10,000 of them raise a false alarm once in 2,600.
LIMIT = 5.5


def outliers(scores):
    """The scores beyond the limit, NaN included."""
    return scores[~(scores.abs() < LIMIT)].round(1).to_dict()


def graph_statistics(reference, graphs):
    """(draws, statistics), of graphs (draws, parent, child)."""
    p = reference.p
    table = {"edges": graphs.sum(axis=(1, 2)) / p}
    table |= {f"edge {j}>{h}": graphs[:, j, h] for j, h in np.argwhere(reference.allowed)}
    for dag in all_dags(p) if p == 3 else ():
        name = " ".join(f"{j}>{h}" for j, h in np.argwhere(dag)) or "empty"
        table[f"DAG {name}"] = (graphs == dag).all(axis=(1, 2))
    return pd.DataFrame(table, dtype=float)


def statistics(reference, sample, y=None):
    """(draws, statistics). All are bounded, because the horseshoe has no moments."""
    table, p = dict(graph_statistics(reference, graphs_of(sample))), reference.p
    for h, child in enumerate(sample):
        own = _of_noise(reference, h, child, y)
        live = child.on | (np.arange(p) == h)
        table |= {f"mean {j}>{h}": np.tanh(2 * child.mean[:, j]) * live[:, j] for j in range(p)}
        table |= {f"{name} {h}": values for name, values in own.items()}
        for name, values in (own | _of_blocks(reference, h, child)).items():
            table[name] = table.get(name, 0) + values / p
    return pd.DataFrame(table, dtype=float)


def _squashed(positive):
    """tanh(log(positive))"""
    return 1 - 2 / (1 + positive**2)


def _of_noise(reference, h, child, y):
    model, table = reference.model, {}
    if reference.fit_scale:
        table["scale"] = _squashed(child.scale * model.scale_shape / model.scale_rate)
    if y is not None:
        excess = reference.log_likelihood(h, child, y) / reference.n + np.log(child.scale) + 2
        table["fit"] = excess / (1 + np.abs(excess))
    return table


def _of_blocks(reference, h, child):
    """Sums over the edges that are on, those that are off, and the intercept, of values centred near 0."""
    kinds = {"on": child.on, "intercept": np.arange(reference.p) == h}
    if not reference.collapsed:
        kinds["off"] = ~child.on & reference.allowed[:, h]
    share = np.mean(reference.strengths(h, child) != 0, axis=2)
    table = {}
    for kind, members in kinds.items():
        terms = len(reference.terms[h]) if kind == "intercept" else reference.edge_terms[h]
        groups = reference.groups(h)[:terms]
        xi = child.xi[..., : sum(term.width for term in reference.terms[h][:terms])]
        eta, local_scale = child.eta[..., :terms], child.local_scale[..., :terms]
        sd = np.maximum(child.global_scale[..., groups] * local_scale, 1e-100)
        values = {
            "|mean|": _squashed(2.5 * child.mean),
            "threshold": _squashed(child.threshold / reference.threshold_mean),
            "share": share - 0.5,
            "linear global scale": _squashed(child.global_scale[..., 0]),
            "nonlinear global scale": _squashed(child.global_scale[..., 1]),
        }
        for name, parts in {
            "local scale": _squashed(local_scale),
            "eta": np.tanh(eta),
            "|eta|": _squashed(eta),
            "|eta| over its sd": _squashed(1.5 * eta / sd),
            "xi": np.tanh(xi),
            "|xi|": _squashed(xi),
        }.items():
            values[name] = parts.sum(axis=2) / max(parts.shape[2], 1)
        for name, value in values.items():
            table[f"{kind}: {name}"] = np.sum(value * members, axis=1)
            table[f"all: {name}"] = table.get(f"all: {name}", 0) + table[f"{kind}: {name}"]
    return table


def _variance_of_mean(table, origins=(), slack=3):
    """Rows are independent, but for those that share an origin (multiway clustering).

    `slack` counts keep a rare event, whose mean is far from normal, from scoring on a handful of rows.
    """
    centred = (table - table.mean()) / len(table)
    alone = (centred**2).sum()
    shared = sum((centred.groupby(origin).sum() ** 2).sum() - alone for origin in origins)
    return alone + np.maximum(shared, 0) + (slack / len(table)) ** 2


def paired_scores(after, before, origins=()):
    """For each statistic, its mean change over that mean's standard error."""
    change = after - before
    return change.mean(skipna=False) / np.sqrt(_variance_of_mean(change, origins))


def independent_scores(found, expected, origins=()):
    """A row of `found` averages several draws. `origins` are those of `expected`."""
    variance = _variance_of_mean(found, slack=1) + _variance_of_mean(expected, origins)
    return (found.mean(skipna=False) - expected.mean(skipna=False)) / np.sqrt(variance)


def rank_scores(ranks, draws):
    """Whether ranks in 0, ..., draws lean to one side, or crowd the ends or the middle."""
    places = np.linspace(-1, 1, draws + 1)
    scores = {}
    for name, values in {"lean": places, "spread": places**2}.items():
        values = (values - values.mean()) / values.std()
        scores[name] = pd.Series(values[ranks].sum(axis=0) / np.sqrt(len(ranks)), ranks.columns)
    return pd.concat(scores)
