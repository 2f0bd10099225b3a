"""`scripts/common`, under the same name here: a script imports only from its own folder."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[1] / "scripts" / "common")]
