"""The folder of results: claiming it before a run, and filling it afterwards."""

import shlex
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from .._answers import Fit
from .._errors import InputError
from .._export import write_csv
from .._files import clear_partials, replacing
from ..storage.lock import Lock

RESULTS = ("fit.nc", "edges.csv", "directions.csv", "report.html")
_CHECKPOINT = "qdagx-checkpoint"
_LOCK = ".qdagx.lock"
_UNFINISHED = "UNFINISHED.txt"
_ASIDE = "qdagx-unfinished"
_WHOLE = ".whole"  # in `_ASIDE`: the names of the files there that are ready to replace the earlier results
_NO_EFFECT_ON_RESULTS = ("--overwrite", "--quiet")


class Folder:
    """The results of one command.

    Earlier results stay until the new ones are whole. Until then those stand aside, in a folder within.

    Args:
        words: The command's arguments. Only the same command may replace the unfinished results that it left.
        tables: Further tables to write, by file name.

    Attributes:
        destination: Where results that are not final go. It is known once the folder is claimed.
    """

    def __init__(self, path: Path, words: Sequence[str], tables: Mapping[str, pd.DataFrame]) -> None:
        self.path = self.destination = path
        self.checkpoint = path / _CHECKPOINT
        self._tables = tables
        self._command = ["qdagx", *(word for word in words if word not in _NO_EFFECT_ON_RESULTS)]

    @contextmanager
    def claimed(self, *, overwrite: bool) -> Iterator[None]:
        """Make sure that this run alone can write there. A run that writes nothing leaves no new folder."""
        made: list[Path] = []
        lock = None
        try:
            try:
                made = [
                    path for path in (self.checkpoint, self.path, *self.path.parents) if not path.exists()
                ]
                self._make()
                lock = Lock(self.path / _LOCK)
                self._check(overwrite)
            except filelock.Timeout:
                raise InputError(
                    f"Another run is writing to --out {self.path}. Wait for it, or choose another folder."
                ) from None
            except OSError as error:
                raise InputError(
                    f"Cannot write to --out {self.path}: {error.strerror}. Choose another folder."
                ) from None
            yield
        finally:
            if lock:
                with suppress(OSError):
                    (self.path / _LOCK).unlink()
                lock.release()
            for path in made:
                with suppress(OSError):  # it is not empty
                    path.rmdir()

    def write(self, fit: Fit, fdr: float, individuals: Any, *, finished: bool, used_checkpoint: bool) -> None:
        """The fit goes first, since the rest can be made from it. The checkpoint stays until all is safe.

        Args:
            individuals: Those who may be in the report.
            used_checkpoint: Whether the run used the folder's. If not, any that is there is another run's.
        """
        from .._threads import give_back
        from ..plots import report
        from ..storage.checkpoint import delete_checkpoint

        self.destination.mkdir(mode=0o700, exist_ok=True)  # aside, since the earlier results may be private
        with replacing(self.destination / _UNFINISHED) as stream:
            stream.write(self._notice())
        saved, edges, directions, page = (self.destination / name for name in RESULTS)
        give_back()
        fit.save(saved)
        give_back()
        write_csv(fit.edges(fdr), edges)
        write_csv(fit.directions(), directions)
        give_back()
        report(fit, page, fdr=fdr, individuals=individuals)
        for name, table in self._tables.items():
            write_csv(table, self.destination / name)
        if not finished:
            return
        if self.destination != self.path:
            try:
                with replacing(self.destination / _WHOLE) as stream:
                    stream.write("\n".join([*RESULTS, *self._tables]).encode())
                self._replace_earlier()
            except KeyboardInterrupt:  # it is too late to stop: half of each run would be left
                self._replace_earlier()
                raise
        (self.path / _UNFINISHED).unlink(missing_ok=True)
        if used_checkpoint:
            delete_checkpoint(self.checkpoint)

    def _notice(self) -> bytes:
        command = shlex.join(self._command + ["--overwrite"] * (self.destination != self.path))
        notice = f"The results in this folder are not final. To finish them, run again:\n{command}\n"
        return notice.encode(errors="backslashreplace")

    def _replace_earlier(self) -> None:
        """Move whole results into place, if there are any. A later run ends what a killed one began."""
        aside = self.path / _ASIDE
        if not (aside / _WHOLE).is_file():
            return
        for name in (aside / _WHOLE).read_text().splitlines():
            if (new := aside / name).exists():
                target = (self.path / name).resolve()  # through a link, not over it
                if target.exists():
                    shutil.copymode(target, new)
                shutil.move(new, target)
        for path in (self.path / _UNFINISHED, aside / _UNFINISHED, aside / _WHOLE):
            path.unlink(missing_ok=True)
        with suppress(OSError):  # it is not empty
            aside.rmdir()

    def _make(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path} is a file. Name a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=self.path, buffering=0) as trial:
            trial.write(b"\n")

    def _check(self, overwrite: bool) -> None:
        clear_partials(self.path)
        self._replace_earlier()
        earlier = [name for name in (*RESULTS, *self._tables) if (self.path / name).exists()]
        if blocked := [name for name in earlier if not (self.path / name).is_file()]:
            raise InputError(f"{self.path / blocked[0]} is not a file. Remove it, or choose another --out.")
        notice = self.path / _UNFINISHED
        if not earlier or (notice.is_file() and notice.read_bytes() == self._notice()):
            return
        if not overwrite:
            raise InputError(
                f"{self.path} already holds {', '.join(earlier)}. Choose another --out, or add --overwrite."
            )
        self.destination = self.path / _ASIDE
        if self.destination.is_file():
            raise InputError(f"{self.destination} is not a folder. Remove it, or choose another --out.")
