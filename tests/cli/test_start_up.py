"""What the package and the command import, and Ctrl-C while they do."""

import ast
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import qdagx_torch as qd

HEAVY = {"numpy", "pandas", "scipy", "xarray", "networkx", "torch", "numba", "sklearn"}
COMMAND = "import sys; from qdagx_torch._cli import main; status = main()"
# As some libraries do while they are imported, this turns the interrupt into an error of its own.
PRESS = """
import signal, sys
class Press:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise RuntimeError("could not initialise")
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Press())
"""


def python(code, *words):
    return subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("words", "status"), [("--help", 0), ("--version", 0), ("fit --help", 0), ("fit y.csv", 2), ("", 2)]
)
def test_help_and_usage_errors_import_nothing_heavy(words, status):
    run = python(f"{COMMAND}; print(*sys.modules); sys.exit(status)", *words.split())
    imported = set(run.stdout.splitlines()[-1].split())
    assert run.returncode == status and "argparse" in imported and not HEAVY & imported


@pytest.mark.parametrize("module", ["argparse", "numpy", pytest.param("torch", marks=pytest.mark.slow)])
def test_ctrl_c_during_an_import_gives_one_line(module, tmp_path):
    run = python(PRESS.format(module=module) + COMMAND, "demo", "--out", str(tmp_path / "out"))
    assert (run.returncode, run.stdout, run.stderr.count("\n")) == (130, "", 1)
    assert "interrupted" in run.stderr.lower()
    assert not list(tmp_path.iterdir())


def test_every_public_name_is_there_for_programs_and_for_type_checkers():
    names = {}
    exec("from qdagx_torch import *", names)
    assert set(names) - {"__builtins__"} == set(qd.__all__) <= set(dir(qd))
    assert all(pickle.loads(pickle.dumps(names[name])) is getattr(qd, name) for name in qd.__all__)
    source = ast.walk(ast.parse(Path(qd.__file__).read_text()))
    imports = [node for node in source if isinstance(node, ast.ImportFrom) and node.level]
    assert {alias.name for node in imports for alias in node.names} == set(qd.__all__)
    assert not hasattr(qd, "fits")
