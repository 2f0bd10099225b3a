"""The folder of results: claiming it before a run, and filling it afterwards."""

import shlex
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock
import pandas as pd

from .._errors import InputError
from .._files import clear_partials, replacing
from ..posterior.export import write_csv
from ..posterior.fit import Fit

RESULTS = ("fit.nc", "edges.csv", "directions.csv", "report.html")
_CHECKPOINT = "qdagx-checkpoint"
_LOCK = ".qdagx.lock"
_UNFINISHED = "UNFINISHED.txt"
_NO_EFFECT_ON_RESULTS = ("--overwrite", "--quiet")


class Folder:
    """The results of one command.

    Args:
        words: The command's arguments. Only the same command may replace the unfinished results that it left.
        tables: Further tables to write, by file name.
    """

    def __init__(self, path: Path, words: Sequence[str], tables: Mapping[str, pd.DataFrame]) -> None:
        self.path = path
        self.checkpoint = path / _CHECKPOINT
        self._tables = tables
        command = shlex.join(["qdagx", *(word for word in words if word not in _NO_EFFECT_ON_RESULTS)])
        notice = f"The results in this folder are not final. To finish them, run again:\n{command}\n"
        self._notice = notice.encode(errors="backslashreplace")

    @contextmanager
    def claimed(self, *, overwrite: bool) -> Iterator[None]:
        """Make sure that this run alone can write there. A run that writes nothing leaves no new folder."""
        made: list[Path] = []
        lock = filelock.FileLock(self.path / _LOCK)
        try:
            try:
                made = [
                    path for path in (self.checkpoint, self.path, *self.path.parents) if not path.exists()
                ]
                self._make()
                with suppress(NotImplementedError):  # some network disks have no locks
                    lock.acquire(timeout=0)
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
            if lock.is_locked:
                with suppress(OSError):
                    (self.path / _LOCK).unlink()
                lock.release()
            for path in made:
                with suppress(OSError):  # it is not empty
                    path.rmdir()

    def write(self, fit: Fit, fdr: float, *, finished: bool, own_checkpoint: bool) -> None:
        """The fit goes first, since the rest can be made from it. The checkpoint stays until all is safe.

        Args:
            own_checkpoint: Whether the run used the folder's own. If not, any that is there is another run's.
        """
        from .._threads import give_back
        from ..plots import report
        from ..storage.checkpoint import delete_checkpoint

        with replacing(self.path / _UNFINISHED) as stream:
            stream.write(self._notice)
        saved, edges, directions, page = (self.path / name for name in RESULTS)
        give_back()
        fit.save(saved)
        give_back()
        write_csv(fit.edges(fdr), edges)
        write_csv(fit.directions(), directions)
        give_back()
        report(fit, page, fdr=fdr)
        for name, table in self._tables.items():
            write_csv(table, self.path / name)
        if finished:
            if own_checkpoint:
                delete_checkpoint(self.checkpoint)
            (self.path / _UNFINISHED).unlink()

    def _make(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path} is a file. Name a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=self.path, buffering=0) as trial:
            trial.write(b"\n")

    def _check(self, overwrite: bool) -> None:
        clear_partials(self.path)
        earlier = [name for name in (*RESULTS, *self._tables) if (self.path / name).exists()]
        if blocked := [name for name in earlier if not (self.path / name).is_file()]:
            raise InputError(f"{self.path / blocked[0]} is not a file. Remove it, or choose another --out.")
        notice = self.path / _UNFINISHED
        if earlier and not overwrite and not (notice.is_file() and notice.read_bytes() == self._notice):
            raise InputError(
                f"{self.path} already holds {', '.join(earlier)}. Choose another --out, or add --overwrite."
            )
