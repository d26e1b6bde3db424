"""The saved progress of a cycle or a history match, as a folder.

``progress.npz`` is the only file that is ever replaced, and it is written last: it names the state
file and the number of records that belong to it. So a kill at any moment leaves the last whole
cycle. Nothing is pickled.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.attachments import FORMAT, require_readable, to_json
from xrda.storage.format1 import Learned

Record = dict[str, np.ndarray]


@dataclass
class Progress:
    """All that a run needs to go on from its latest analysis."""

    state: xr.Dataset
    finished: list[Record]
    window: list[Record]  # the latest analyses, which a smoother still updates
    learned: Learned

    @property
    def cycles(self) -> int:
        return len(self.finished) + len(self.window)


def digest(parts: Iterable[Any]) -> str:
    total = hashlib.sha256()
    for part in map(np.asarray, parts):
        total.update(str(part.tolist()).encode() if part.dtype.kind in "OT" else part.tobytes())
    return total.hexdigest()


def _write(path: Path, write: Callable[[Path], object]) -> None:
    partial = path.with_name(f"partial{path.suffix}")
    write(partial)
    with partial.open("r+b") as file:
        os.fsync(file.fileno())
    partial.replace(path)


def _write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    _write(path, lambda partial: np.savez(partial, **arrays))


def _read_arrays(path: Path) -> Record:
    with np.load(path) as file:
        return dict(file)


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder, self._saved = Path(folder).expanduser(), 0
        self._path = self._folder / "progress.npz"
        self._arrays = Record()
        self.run: dict[str, Any] = {}
        if self._path.exists():
            self._arrays = self._guarded(lambda: _read_arrays(self._path))
            self.run = json.loads(str(self._arrays.pop("run")))
            require_readable(self.run["format"], f"The checkpoint in {self._folder}")
        elif self._folder.is_file() or any(
            not path.name.startswith(("record-", "state-", "partial."))
            for path in self._folder.glob("*")
        ):
            raise InputError(
                f"{self._folder} holds other files. Give checkpoint= a folder of its own."
            )

    @property
    def seed(self) -> int | None:
        return self.run.get("identity", {}).get("seed")

    def _guarded(self, read: Callable[[], Any]) -> Any:
        try:
            return read()
        except Exception as error:  # each file format fails in its own way
            raise InputError(
                f"The checkpoint in {self._folder} is damaged ({error}). Delete it to start again."
            ) from None

    def resume(self, identity: Mapping[str, Any]) -> Progress | None:
        """The saved progress, if any. ``identity`` is what must not differ between the runs."""
        identity = json.loads(to_json(identity))
        if not self.run:
            self.run = {"format": FORMAT, "identity": identity}
            return None
        saved = self.run["identity"]
        if changed := [key for key in identity | saved if saved.get(key) != identity.get(key)]:
            raise InputError(
                f"The checkpoint in {self._folder} was made with other settings: "
                f"{', '.join(changed)}. Repeat the original call to resume, or give another folder "
                "to start again."
            )
        self._saved = self.run["finished"]
        paths = [self._folder / f"record-{at:07}.npz" for at in range(self._saved)]
        finished = self._guarded(lambda: [_read_arrays(path) for path in paths])
        state = self._guarded(
            lambda: xr.load_dataset(self._folder / self.run["state"], decode_timedelta=True)
        )
        window: list[Record] = [{} for _ in range(self.run["window"])]
        for key, values in self._arrays.items():
            at, name = key.split(":", 1)
            window[int(at)][name] = values
        return Progress(state, finished, window, self.run["learned"])

    def save(self, progress: Progress, state: xr.Dataset) -> None:
        """``state`` is as much of the progress's own as cannot be had from the prior."""
        self._folder.mkdir(parents=True, exist_ok=True)
        for at in range(self._saved, len(progress.finished)):
            _write_arrays(self._folder / f"record-{at:07}.npz", progress.finished[at])
        self._saved = len(progress.finished)
        old = self.run.get("state")
        name = f"state-{progress.cycles:07}.nc"
        _write(self._folder / name, state.to_netcdf)
        self.run.update(
            state=name, finished=self._saved, window=len(progress.window), learned=progress.learned
        )
        _write_arrays(self._path, _flattened(progress.window) | {"run": to_json(self.run)})
        if old and old != name:
            (self._folder / old).unlink(missing_ok=True)


def _flattened(window: Sequence[Record]) -> dict[str, Any]:
    return {f"{at}:{key}": one for at, record in enumerate(window) for key, one in record.items()}
