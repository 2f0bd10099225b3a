"""Compile for the CPU, and keep the result on disk."""

import functools
import hashlib
import inspect
import pickle
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import lower_builtin, type_callable

from ._files import replacing


def cached_jit(function: Any, **options: Any) -> Any:
    """Compiled on first use. It releases the GIL, so plain threads run it on all cores."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(function, **options)
    with suppress(RuntimeError, OSError):  # there is no folder that numba may write to
        compiled._cache = _Cache(function)
    return compiled


def inner_jit(function: Any, inline: bool = True) -> Any:
    """Let compiled code call a function that makes no array. To Python it stays the plain function.

    `numba.njit` would optimise it, and emit its machine code, anew for every caller up the call tree. Here
    that happens once, in the outermost. numba has no public way to ask for this, and it cuts the time to
    compile the sampler's kernel from 16 seconds to 7.
    """

    @functools.cache
    def compiled(kinds: tuple[Any, ...]) -> Any:
        target, flags = cpu_target.target_context, cast(Any, Flags())
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.forceinline, flags.error_model, flags.nrt = inline, "numpy", False
        library = _Unoptimised(target.codegen(), function.__name__)
        return compile_extra(target.typing_context, target, function, kinds, None, flags, {}, library)

    @functools.wraps(function)
    def signature_for(*kinds: Any) -> Any:
        return compiled(tuple(map(numba.types.unliteral, kinds))).signature

    def emit_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)

    type_callable(function)(lambda _: signature_for)
    lower_builtin(function, numba.types.VarArg(numba.types.Any))(emit_call)
    return function


class _Unoptimised(JITCodeLibrary):
    """LLVM code that is only ever linked into a caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def summing_jit(function: Any) -> Any:
    """As `cached_jit`, but sums may be taken in any order, as BLAS takes them, and so in vector registers."""
    return cached_jit(function, fastmath={"reassoc", "contract"})


def source_digest(module: str) -> bytes:
    """Of a module, of all in the package whose functions or classes it can reach, and of their constants."""
    digest, names = hashlib.sha256(numba.__version__.encode()), [module]
    for name in names:
        digest.update(inspect.getsource(sys.modules[name]).encode())
        for key, value in vars(sys.modules[name]).items():
            owner = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", None)
            if owner == f"{name}.{key}":  # a package holds whichever of its modules happen to be imported
                continue
            if str(owner).startswith(f"{__package__}.") and owner not in names:
                names.append(str(owner))
            elif key.isupper() and isinstance(value, int | float | str | tuple | np.ndarray):
                text = f"{key}={value.tolist() if isinstance(value, np.ndarray) else value}"
                digest.update(re.sub(r" at 0x\w+", "", text).encode())  # addresses differ between processes
    return digest.digest()


class _OutsideThePackage(CompileResultCacheImpl):
    """In NUMBA_CACHE_DIR, or else the user's cache folder. There each copy of the package has a subfolder.

    numba prefers the package's `__pycache__`, which an uninstall would leave behind to hide the next install.
    """

    _locator_classes = tuple(  # type: ignore[assignment]
        locator for locator in CompileResultCacheImpl._locator_classes if "InTree" not in locator.__name__
    )


class _Cache(FunctionCache):
    """numba's cache sees changes to the function's file alone, and fails on a damaged file or a full disk.

    Here a file begins with a checksum of its content and of the source. Any other is compiled afresh.
    numba has no public way to give one function a cache or a folder, hence the private names.
    """

    _impl_class = _OutsideThePackage

    def _file(self, signature: Any, codegen: Any) -> Path:
        target = signature, codegen.magic_tuple(), numba.__version__
        key = hashlib.sha256(repr(target).encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._impl.filename_base}.{key}.nbc")

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(source_digest(self._py_func.__module__) + content).digest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # all that stored code needs; `refresh` would import most of numba
        with suppress(OSError):
            stored = self._file(sig, target_context.codegen()).read_bytes()
            if stored[:32] == self._checksum(stored[32:]):
                return self._impl.rebuild(target_context, pickle.loads(stored[32:]))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._impl.check_cachable(data):
            content = dumps(self._impl.reduce(data))
            with suppress(OSError, ValueError):
                self._impl.locator.ensure_cache_path()
                with replacing(self._file(sig, data.codegen)) as stream:
                    stream.write(self._checksum(content) + content)
