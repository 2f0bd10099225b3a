"""One sweep, three ways. All run the source in `moves`."""

import importlib

from .engine import Engine

__all__ = ["Engine", "engine_class"]


def engine_class(backend: str) -> type[Engine]:
    """Imports a backend, and so its compiler, only when it is asked for."""
    return importlib.import_module(f"{__name__}.{backend}_engine").ENGINE
