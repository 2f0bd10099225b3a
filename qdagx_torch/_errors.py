"""What the package raises."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Data or arguments that cannot be used. The message names the cause and the remedy."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}, from the "{extra}" extra. '
            f'In a clone of qdagx_torch, run: pip install ".[{extra}]"'
        ) from error
