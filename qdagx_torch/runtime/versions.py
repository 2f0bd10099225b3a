"""What must be alike on all machines of a cluster.

Ray sends this module to the workers as code. So it imports nothing from the package, which they may lack.
"""

import hashlib
import importlib.util
import socket
from importlib import metadata
from pathlib import Path

_LIBRARIES = ("torch", "numba", "numpy", "scipy", "pandas")
_ABSENT = "(not installed)"


def installed() -> dict[str, str]:
    """This machine's versions. Libraries have two digits, so that a CPU build of torch matches a CUDA one."""
    versions = {"qdagx_torch": _source()}
    for name in _LIBRARIES:
        try:
            versions[name] = ".".join(metadata.version(name).split(".")[:2])
        except metadata.PackageNotFoundError:
            versions[name] = _ABSENT
    return versions


def _source() -> str:
    """A digest of the package's source, since two checkouts may differ under one version number."""
    spec = importlib.util.find_spec("qdagx_torch")
    if not (spec and spec.origin):
        return _ABSENT
    paths = sorted(Path(spec.origin).parent.rglob("[!.]*.py"), key=Path.as_posix)
    source = b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return f"of source {hashlib.sha256(source).hexdigest()[:12]}"


def mismatch(callers: dict[str, str]) -> str:
    """How this machine's versions differ from the caller's, as a message, or ""."""
    found = [
        f"{name} {here}, not {callers[name]}" for name, here in installed().items() if here != callers[name]
    ]
    if not found:
        return ""
    return (
        f"The cluster's node {socket.gethostname()} has {'; '.join(found)}. "
        "Install on every node what the calling machine has."
    )
