"""Judge by the likelihood alone an arrow that Markov-equivalent graphs have either way.

A graph that fits more orders gets more weight. So orders point the ends of a chain outwards, and a hub's
edges away from it, even when all noise is normal and nothing can be known. Here such an arrow gets even prior
odds, and the Bayes factor of the equivalent graphs that hold it against those that reverse it. Each side's
likelihood is the mean over its graphs, since the best of many would win by chance.
"""

from collections.abc import Iterator

import networkx as nx
import numpy as np
from scipy.special import expit, logsumexp

from .batches import MOST_PARENTS, Key, as_array
from .cache import ScoreCache

Parents = dict[int, set[int]]


def reversible_arrows(
    cache: ScoreCache, graph: np.ndarray, places: np.ndarray, shares: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray, float]]:
    """The edges of `graph` that are not compelled. It follows the order `places`.

    Yields the parent, the child, the arrow's probability under each weighting, and the posterior mass of its
    ends' sets, out of `shares`, that the equivalent graphs cover.
    """
    parents = {int(child): set(np.flatnonzero(graph[:, child]).tolist()) for child in np.argsort(places)}
    compelled = compelled_parents(parents)
    free = nx.Graph([(parent, child) for child in parents for parent in parents[child] - compelled[child]])
    contests = []
    for part in nx.connected_components(free):
        nodes = sorted(part, key=places.__getitem__)
        rivals = [{node: parents[node] for node in nodes}]
        rivals += [_rooted(free, nodes, root, compelled) for root in nodes[1:]]
        rivals = [rival for rival in rivals if _is_allowed(cache, parents, rival)]
        keys: list[list[Key]] = [[(node, tuple(sorted(rival[node]))) for node in nodes] for rival in rivals]
        if len(distinct := sorted({key for rival_keys in keys for key in rival_keys})) > len(nodes):
            contests.append((nodes, rivals, keys, distinct))
    every = [key for *_, distinct in contests for key in distinct]
    scores = dict(zip(every, cache.log_weights(every)[:, 1:], strict=True))
    for nodes, rivals, keys, distinct in contests:
        totals = np.array([sum(scores[key] for key in rival_keys) for rival_keys in keys])
        covered = dict.fromkeys(nodes, 0.0)
        for (child, _), row in zip(distinct, cache.rows_of(as_array(distinct)), strict=True):
            covered[child] += shares[row] if row >= 0 else 0
        for child in nodes:
            for parent in parents[child] - compelled[child]:
                kept = np.array([parent in rival[child] for rival in rivals])
                if kept.any() and not kept.all():
                    ahead, back = (
                        logsumexp(totals[side], axis=0, b=1 / side.sum()) for side in (kept, ~kept)
                    )
                    yield parent, child, expit(ahead - back), min(covered[parent], covered[child], 1)


def compelled_parents(parents: Parents) -> Parents:
    """Those that every equivalent graph has (Chickering, 1995). `parents` lists causes first."""
    place = {node: k for k, node in enumerate(parents)}
    compelled: Parents = {}
    for child, above in parents.items():
        last = max(above, key=place.__getitem__, default=None)
        if last is not None and compelled[last] <= above and above - {last} <= parents[last]:
            compelled[child] = set(compelled[last])
        else:
            compelled[child] = set(above)
    return compelled


def _rooted(free: nx.Graph, nodes: list[int], root: int, compelled: Parents) -> Parents:
    """The equivalent graph in which `root` comes first, by maximum cardinality search."""
    waiting: Parents = {node: set() for node in nodes}
    placed: Parents = {}
    while waiting:
        node = max(waiting, key=lambda other: len(waiting[other])) if placed else root
        placed[node] = waiting.pop(node) | compelled[node]
        for neighbour in waiting.keys() & free[node]:
            waiting[neighbour].add(node)
    return placed


def _is_allowed(cache: ScoreCache, parents: Parents, changed: Parents) -> bool:
    """Whether the graph `parents`, with the `changed` sets, keeps to the constraints."""
    if any(
        len(above) > MOST_PARENTS or not cache.allowed[list(above), h].all() for h, above in changed.items()
    ):
        return False
    if not len(cache.arcs):
        return True
    graph = nx.DiGraph(np.argwhere(cache.arcs).tolist())
    graph.add_edges_from((parent, child) for child, above in (parents | changed).items() for parent in above)
    return nx.is_directed_acyclic_graph(graph)
