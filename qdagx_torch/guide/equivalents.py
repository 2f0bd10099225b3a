"""Judge by the likelihood alone an arrow that Markov-equivalent graphs have either way.

A graph that fits more orders gets more weight. So orders point the ends of a chain outwards, and a hub's
edges away from it, even when all noise is normal and nothing can be known. Here such an arrow gets even prior
odds, and the Bayes factor of the equivalent graphs that hold it against those that reverse it. Each side's
likelihood is the mean over its graphs, since the best of many would win by chance.
"""

from collections.abc import Iterator

import networkx as nx
import numpy as np
from scipy.special import softmax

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
    free = nx.DiGraph([(parent, child) for child in parents for parent in parents[child] - compelled[child]])
    contests = []
    for part in nx.weakly_connected_components(free):
        # Each rival is given by the sets in which it differs from the graph, which is the first.
        nodes = sorted(part, key=places.__getitem__)
        rivals = [_rooted(free, root, places, compelled) for root in nodes[1:]]
        if rivals := [rival for rival in rivals if _is_allowed(cache, parents, rival)]:
            contests.append(({node: parents[node] for node in nodes}, rivals))
    keys = [
        *dict.fromkeys(key for own, rivals in contests for rival in (own, *rivals) for key in _keys(rival))
    ]
    scores, rows = dict(zip(keys, cache.log_weights(keys)[:, 1:], strict=True)), cache.rows_of(as_array(keys))
    covered = np.bincount(cache.children[rows], shares[rows] * (rows >= 0), cache.p).clip(max=1)
    for current, rivals in contests:
        base = {child: scores[child, above] for child, above in _keys(current)}
        gains = [sum(scores[key] - base[key[0]] for key in _keys(rival)) for rival in rivals]
        weights = softmax(np.vstack([0 * gains[0], *gains]), axis=0)
        for parent, child in free.subgraph(current).edges:
            back = np.array([False, *(parent not in rival.get(child, (parent,)) for rival in rivals)])
            if back.any():
                held, turned = np.array([~back / (~back).sum(), back / back.sum()]) @ weights
                yield parent, child, held / (held + turned), min(covered[parent], covered[child])


def _keys(sets: Parents) -> list[Key]:
    return [(child, tuple(sorted(above))) for child, above in sets.items()]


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


def _rooted(free: nx.DiGraph, root: int, places: np.ndarray, compelled: Parents) -> Parents:
    """An equivalent graph in which `root` comes first, by maximum cardinality search among its ancestors."""
    waiting: Parents = {node: set() for node in sorted({root, *nx.ancestors(free, root)}, key=places.item)}
    placed: Parents = {}
    while waiting:
        node = max(waiting, key=lambda other: len(waiting[other])) if placed else root
        placed[node] = waiting.pop(node) | compelled[node]
        for neighbour in nx.all_neighbors(free, node):
            waiting.get(neighbour, set()).add(node)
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
