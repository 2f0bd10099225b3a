"""Judge an arrow that independences leave free by the likelihood alone.

A graph that more orders fit gets more weight, so orders point the ends of a chain outwards, and a hub's edges
away from it, even when all noise is normal and nothing can be known. Here the equivalent graphs are compared
directly instead: by the Bayes factor of those that hold an arrow against those that turn it. Each side's
likelihood is the mean over its graphs, since the best of many would win by luck.
"""

from collections.abc import Iterator

import networkx as nx
import numpy as np
from scipy.special import expit, logsumexp

from .batches import MOST_PARENTS, Key, as_array
from .library import Library

Parents = dict[int, set[int]]


def free_arrows(
    library: Library, graph: np.ndarray, places: np.ndarray, shares: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray, float]]:
    """For each free edge of `graph`, which follows the order `places`: its parent and child, its probability
    under each weighting, and how much of the posterior of its ends the equivalent graphs account for.
    """
    parents = {int(child): set(np.flatnonzero(graph[:, child]).tolist()) for child in np.argsort(places)}
    compelled = compelled_parents(parents)
    free = nx.Graph([(parent, child) for child in parents for parent in parents[child] - compelled[child]])
    contests = []
    for part in nx.connected_components(free):
        nodes = sorted(part, key=places.__getitem__)
        rivals = [{node: parents[node] for node in nodes}]
        rivals += [_rooted(free, nodes, root, compelled) for root in nodes[1:]]
        rivals = [rival for rival in rivals if _is_allowed(library, parents, rival)]
        keys: list[list[Key]] = [[(node, tuple(sorted(rival[node]))) for node in nodes] for rival in rivals]
        if len(distinct := sorted({key for own in keys for key in own})) > len(nodes):
            contests.append((nodes, rivals, keys, distinct))
    every = [key for *_, distinct in contests for key in distinct]
    scores = dict(zip(every, library.log_weights(every)[:, 1:], strict=True))
    for nodes, rivals, keys, distinct in contests:
        totals = np.array([sum(scores[key] for key in own) for own in keys])
        covered = dict.fromkeys(nodes, 0.0)
        for (child, _), row in zip(distinct, library.rows_of(as_array(distinct)), strict=True):
            covered[child] += shares[row] if row >= 0 else 0
        for child in nodes:
            for parent in parents[child] - compelled[child]:
                kept = np.array([parent in rival[child] for rival in rivals])
                if kept.any() and not kept.all():
                    ahead, back = (logsumexp(totals[own], axis=0, b=1 / own.sum()) for own in (kept, ~kept))
                    yield parent, child, expit(ahead - back), min(covered[parent], covered[child], 1)


def compelled_parents(parents: Parents) -> Parents:
    """Those that every equivalent graph has (Chickering, 1995). `parents` lists causes first."""
    place = {node: k for k, node in enumerate(parents)}
    compelled: Parents = {}
    for child, own in parents.items():
        last = max(own, key=place.__getitem__, default=None)
        if last is not None and compelled[last] <= own and own - {last} <= parents[last]:
            compelled[child] = set(compelled[last])
        else:
            compelled[child] = set(own)
    return compelled


def _rooted(free: nx.Graph, nodes: list[int], root: int, compelled: Parents) -> Parents:
    """The equivalent graph in which `root` comes first: the next node has the most neighbours placed."""
    waiting: Parents = {node: set() for node in nodes}
    placed: Parents = {}
    while waiting:
        node = max(waiting, key=lambda other: len(waiting[other])) if placed else root
        placed[node] = waiting.pop(node) | compelled[node]
        for neighbour in waiting.keys() & free[node]:
            waiting[neighbour].add(node)
    return placed


def _is_allowed(library: Library, parents: Parents, changed: Parents) -> bool:
    if any(len(own) > MOST_PARENTS or not library.allowed[list(own), h].all() for h, own in changed.items()):
        return False
    if not len(library.arcs):
        return True
    graph = nx.DiGraph(np.argwhere(library.arcs).tolist())
    graph.add_edges_from((parent, child) for child, own in (parents | changed).items() for parent in own)
    return nx.is_directed_acyclic_graph(graph)
