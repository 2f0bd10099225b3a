"""Imports run one way only."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx

import qdagx_torch

ROOT = Path(qdagx_torch.__file__).parent
LAYERS = [
    *("_version", "_cgroups", "_errors", "_files", "_threads", "_jit", "_phases"),
    *("stats", "data", "model", "guide", "draws", "sampler", "storage", "runtime", "posterior"),
    *("inference", "simulation", "_export", "_answers"),
    *("plots", "study", "_fit", "_estimator", "__init__", "_cli", "__main__"),
]
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imports(module):
    """Wherever they stand, in functions too."""
    package = ".".join(["qdagx_torch", *module.split(".")[:-1]])
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names if source.startswith("qdagx_torch") else ():
                names = (
                    f"{source}.{alias.name}",
                    f"{source}.{alias.name}.__init__",
                    source,
                    f"{source}.__init__",
                )
                yield next(own for name in names if (own := name.removeprefix("qdagx_torch.")) in MODULES)


GRAPH = nx.DiGraph([(module, other) for module in MODULES for other in imports(module)])


def test_a_folder_imports_only_from_those_above_it():
    layer = {module: LAYERS.index(module.split(".")[0]) for module in MODULES}
    assert len(GRAPH.edges) > 300 and not [(a, b) for a, b in GRAPH.edges if layer[b] > layer[a]]


def test_no_imports_form_a_circle():
    assert not list(nx.simple_cycles(GRAPH))
