"""The saved progress of a cycle or a history match, as a folder.

``progress.npz`` is the only file that is ever replaced, and it is written last: it names the state
file and the number of records that belong to it. So a kill at any moment leaves the last whole
cycle. Nothing is pickled. The system drops the lock on ``lock`` when the process dies.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from xrda.errors import InputError, warn
from xrda.grid.attachments import FORMAT, require_readable, to_json
from xrda.interrupts import interruptible
from xrda.storage.durable import require_writable, sync, sync_names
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
    try:
        write(partial)
        sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync_names(path.parent)


def _write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    _write(path, lambda partial: np.savez(partial, **arrays))


def _read_arrays(path: Path) -> Record:
    with np.load(path) as file:
        return dict(file)


def _as_json(value: Any) -> Any:
    """An attribute, with its NumPy type if it has one."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return {"dtype": value.dtype.str, "values": value.tolist()}
    try:
        return {"value": json.loads(json.dumps(value))}
    except (TypeError, ValueError):
        return {"value": str(value)}


def _from_json(saved: Mapping[str, Any]) -> Any:
    return np.array(saved["values"], saved["dtype"])[()] if "dtype" in saved else saved["value"]


def _bare(state: xr.Dataset) -> tuple[xr.Dataset, dict[str, Any]]:
    """The state without the names and attributes that NetCDF might refuse; and those as JSON."""
    names = {
        str(name): str(name) if re.fullmatch(r"[A-Za-z]\w*", str(name)) else f"_{number}"
        for number, name in enumerate(dict.fromkeys([*state.variables, *state.dims]))
    }
    bare = {}
    attrs = {}
    for name, variable in state.variables.items():
        bare[names[str(name)]] = [names[str(dim)] for dim in variable.dims], variable.values
        attrs[str(name)] = {str(key): _as_json(value) for key, value in variable.attrs.items()}
    renamed = {new: old for old, new in names.items() if new != old}
    coords = [names[str(name)] for name in state.coords]
    return xr.Dataset(bare).set_coords(coords), {"names": renamed, "attrs": attrs}


class Checkpoint:
    """A context manager, which keeps other runs out of the folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder).expanduser()
        self._saved = 0
        self._path = self._folder / "progress.npz"
        self._arrays = Record()
        self._lock = FileLock(self._folder / "lock", timeout=0)
        self.run: dict[str, Any] = {}

    def __enter__(self) -> Self:
        ours = "record-", "state-", "member-", "partial.", "lock"
        others = any(not path.name.startswith(ours) for path in self._folder.glob("*"))
        if self._folder.is_file() or (others and not self._path.exists()):
            raise InputError(
                f"{self._folder} holds other files. Give checkpoint= a folder of its own."
            )
        self._take_folder()
        try:
            if self._path.exists():
                self._arrays = self._guarded(lambda: _read_arrays(self._path))
                self.run = json.loads(str(self._arrays.pop("run")))
                require_readable(self.run["format"], f"The checkpoint in {self._folder}")
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _take_folder(self) -> None:
        with suppress(OSError):  # `require_writable` says why, if there is work left to save
            self._folder.mkdir(parents=True, exist_ok=True)
            sync_names(self._folder.absolute().parent)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"Another run is using the checkpoint in {self._folder}. Wait for it to end, or "
                "give this one another folder."
            ) from None
        except (NotImplementedError, OSError):
            if os.access(self._folder, os.W_OK):
                warn(f"{self._folder} cannot be locked. Make sure that no other run uses it.")

    def require_writable(self) -> None:
        require_writable(self._folder, "Give checkpoint= another folder.")

    @property
    def seed(self) -> int | None:
        return self.run.get("identity", {}).get("seed")

    def member(self, key: str) -> Record | None:
        """What one member's run gave, in a step that is not yet whole."""
        path = self._folder / f"member-{key}.npz"
        return self._guarded(lambda: _read_arrays(path)) if path.exists() else None

    def save_member(self, key: str, record: Record) -> None:
        _write_arrays(self._folder / f"member-{key}.npz", record)

    def forget_members(self, keys: Iterable[str] = "*") -> None:
        """Delete the saved runs of some members. By default all of them."""
        for key in keys:
            for path in self._folder.glob(f"member-{key}.npz"):
                path.unlink()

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
        # Earlier releases knew the observations only by pandas' hash of some of their columns.
        keys = (identity | saved).keys() - {"observations" if "table" in saved else "table"}
        changed = sorted(key for key in keys if saved.get(key) != identity.get(key))
        if changed := ["observations" if key == "table" else key for key in changed]:
            raise InputError(
                f"The checkpoint in {self._folder} was made with other settings: "
                f"{', '.join(changed)}. Repeat the original call to resume, or give another folder "
                "to start again."
            )
        self._saved = self.run["finished"]
        paths = [self._folder / f"record-{number:07}.npz" for number in range(self._saved)]
        finished = self._guarded(lambda: [_read_arrays(path) for path in paths])
        state = self._guarded(
            lambda: xr.load_dataset(self._folder / self.run["state"], decode_timedelta=True)
        )
        state = state.rename(self.run.get("names", {}))
        for name, attrs in self.run.get("attrs", {}).items():
            state.variables[name].attrs = {key: _from_json(stored) for key, stored in attrs.items()}
        window: list[Record] = [{} for _ in range(self.run["window"])]
        for key, values in self._arrays.items():
            place, name = key.split(":", 1)
            window[int(place)][name] = values
        return Progress(state=state, finished=finished, window=window, learned=self.run["learned"])

    @interruptible()
    def save(self, progress: Progress, state: xr.Dataset) -> None:
        """Write the progress to the folder.

        ``state`` is as much of the progress's own as cannot be had from the prior.
        """
        for number in range(self._saved, len(progress.finished)):
            _write_arrays(self._folder / f"record-{number:07}.npz", progress.finished[number])
        self._saved = len(progress.finished)
        old = self.run.get("state")
        name = f"state-{progress.cycles:07}.nc"
        bare, metadata = _bare(state)
        _write(self._folder / name, bare.to_netcdf)
        self.run.update(metadata)
        self.run.update(
            state=name, finished=self._saved, window=len(progress.window), learned=progress.learned
        )
        _write_arrays(self._path, _flattened(progress.window) | {"run": to_json(self.run)})
        if old and old != name:
            (self._folder / old).unlink(missing_ok=True)


def _flattened(window: Sequence[Record]) -> dict[str, Any]:
    return {
        f"{place}:{key}": values
        for place, record in enumerate(window)
        for key, values in record.items()
    }
