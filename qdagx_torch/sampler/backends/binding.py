"""Hand the functions in `moves` to a compiler, with the backend's operations in place of torch's."""

import dis
from collections.abc import Callable, Mapping
from types import BuiltinFunctionType, FunctionType
from typing import Any

from ..moves import ops as torch_ops

_PACKAGE = __name__.partition(".")[0]

OPERATIONS = frozenset(
    name
    for name, value in vars(torch_ops).items()
    if isinstance(value, FunctionType | BuiltinFunctionType)
    and value.__module__ in (torch_ops.__name__, "torch")
    and not name.startswith("_")
)


class Binder:
    """Copies functions, and all that they call, into new global scopes.

    Args:
        ops: The replacements, by name, for what the functions import from `moves.ops`.
        jit: Compiles a function.
        wrap: Makes any other global fit for the compiler.
    """

    def __init__(
        self, ops: Mapping[str, Any], jit: Callable[[FunctionType], Any], wrap: Callable[[Any], Any]
    ) -> None:
        self._ops, self._jit, self._wrap = ops, jit, wrap
        self._compiled: dict[FunctionType, Any] = {}

    def compiled(self, function: Any) -> Any:
        if function not in self._compiled:
            self._compiled[function] = self._jit(self.copy(function))
        return self._compiled[function]

    def copy(self, function: Any) -> FunctionType:
        scope = {}
        loaded = {step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL"}
        for name, value in function.__globals__.items():
            used = name in loaded
            if used and name in OPERATIONS and vars(torch_ops)[name] is value:
                if self._ops.get(name, value) is value:
                    raise LookupError(f"this backend lacks the operation {name}")
                value = self._ops[name]
            if used and isinstance(value, FunctionType) and value.__module__.startswith(_PACKAGE):
                scope[name] = self.compiled(value)
            else:
                scope[name] = value if name.startswith("__") else self._wrap(value)
        return FunctionType(function.__code__, scope)
