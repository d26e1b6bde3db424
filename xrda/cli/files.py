"""Reading ensembles from files, and writing results whole or not at all."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xrda.errors import InputError, warn
from xrda.grid.cut_files import require_whole_file
from xrda.grid.encodings import PACKING, unpacked
from xrda.grid.roles import member_dimension, names_members, supporting_variables
from xrda.grid.units import same_units, stated
from xrda.linalg.parallel import thread_count
from xrda.state.tasks import task_bytes
from xrda.storage.durable import draft_folder, require_writable, sync, sync_names

_MEMBER = re.compile(r"\{member(?::([^{}]*))?\}")
_TABLES = (".csv", ".tsv", ".txt", ".json", ".parquet", ".xlsx")


def _regions(dataset: xr.Dataset, most: int) -> dict[Hashable, int]:
    """Chunks along the last two dimensions, so that a region is read without the whole file."""
    largest = max(dataset.data_vars.values(), key=lambda variable: variable.nbytes, default=None)
    if largest is None or largest.nbytes <= most:
        return {}
    dims = largest.dims[-2:]
    stored = largest.encoding.get("preferred_chunks", {})
    share = (most / largest.nbytes) ** (1 / len(dims))
    wanted = {dim: (int(share * largest.sizes[dim]), stored.get(dim, 1)) for dim in dims}
    return {dim: max(size // step, 1) * step for dim, (size, step) in wanted.items()}


def open_one(path: Path, lazy: bool, shares: int = 1) -> xr.Dataset:
    """Open one NetCDF file or Zarr store.

    With several ``shares``, that many chunks fit in one task.
    """
    if not path.exists():
        raise InputError(f"There is no file at {str(path)!r}. Check the path.")
    require_whole_file(path)
    try:
        dataset = xr.open_dataset(
            path, engine="zarr" if path.is_dir() else None, chunks={} if lazy else None
        )
        if lazy and shares > 1 and (chunks := _regions(dataset, task_bytes() // 2 // shares)):
            dataset = xr.open_dataset(path, engine="zarr" if path.is_dir() else None, chunks=chunks)
        if not lazy:
            dataset.load().close()
    except (OSError, ValueError, RuntimeError) as error:
        reason = str(error).split(". ")[0]
        raise InputError(
            f"Cannot read {path} as NetCDF or Zarr ({reason}). Is it complete?"
        ) from None
    return dataset


def _varying(parts: Mapping[Path, xr.Dataset], dim: str) -> list[Hashable]:
    """The variables that are each member's own, once the files are seen to be alike."""
    (origin, first), *others = parts.items()
    for path, part in others:
        for name in sorted(first.variables.keys() ^ part.variables.keys(), key=str):
            lacking, having = (path, origin) if name in first.variables else (origin, path)
            raise InputError(
                f"{lacking} lacks {name!r}, which {having} has. Members must be alike."
            )
    support = supporting_variables(first)
    varying = []
    for name, variable in first.variables.items():
        for path, part in others:
            ours, theirs = (stated(v.attrs.get("units")) for v in (variable, part.variables[name]))
            if not same_units(ours, theirs):
                raise InputError(
                    f"{name!r} is in {ours!r} in {origin}, but in {theirs!r} in {path}. "
                    "Convert the members to the same units."
                )
        if name == dim or dim in variable.dims:
            continue
        differs = next(
            (path for path, part in others if not variable.equals(part.variables[name])), None
        )
        if differs and name in first.coords:
            raise InputError(
                f"{differs} has another {name!r} than {origin}. Members must share their grid "
                "and time."
            )
        if differs and (name not in support or variable.dtype.kind != "f"):
            varying.append(name)
    return varying


def _packed_alike(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Joined members get the first one's packing, so a variable keeps it only if all share it."""
    for name in parts[0].data_vars:
        packings = {str([part[name].encoding.get(key) for key in PACKING[:3]]) for part in parts}
        if len(packings) > 1 and all(part[name].dtype.kind == "f" for part in parts):
            parts = [part.assign({name: unpacked(part.variables[name])}) for part in parts]
    return parts


def open_ensemble(paths: Sequence[Path], member_dim: str | None, lazy: bool) -> xr.Dataset:
    """One file, or several that each hold some members."""
    parts = [open_one(path, lazy, len(paths)) for path in paths]
    if len(parts) == 1:
        return parts[0]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A member's file is given twice. Give each once.")
    first = parts[0]
    labelled = [
        str(k)
        for k, variable in first.variables.items()
        if not variable.ndim and names_members(k, variable)
    ]
    dim = member_dim or member_dimension(first, None) or next(iter(labelled), "member")
    parts = [part.set_coords(dim) if dim in part.data_vars else part for part in parts]
    varying = _varying(dict(zip(paths, parts, strict=True)), dim)
    parts = _packed_alike(parts)
    try:
        joined = xr.concat(
            parts, dim, data_vars=varying, coords="minimal", compat="override", join="exact"
        )
    except ValueError as error:
        raise InputError(f"The members' files do not fit together: {error}") from None
    distinct = dim in joined.indexes and joined.indexes[dim].is_unique
    return joined if distinct else joined.assign_coords({dim: np.arange(joined.sizes[dim])})


def with_grid(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """The Dataset with the variables of a grid file that it lacks."""
    grid = open_one(path, False)
    for dim in grid.sizes.keys() & dataset.sizes.keys():
        if grid.sizes[dim] == 1 != dataset.sizes[dim] or not grid.sizes[dim]:
            grid = grid.isel({dim: 0}, drop=True) if grid.sizes[dim] else grid.drop_dims([dim])
        elif grid.sizes[dim] != dataset.sizes[dim]:
            raise InputError(
                f"{dim!r} has {grid.sizes[dim]} cells in {path}, and {dataset.sizes[dim]} in the "
                "members. Give the grid that they were made on."
            )
    new = {
        name: variable for name, variable in grid.variables.items() if name not in dataset.variables
    }
    return dataset.assign(new).set_coords([name for name in new if name in grid.coords])


def is_member(path: Path, first: Path) -> bool:
    """Whether it is a file like the ``first``, as opposed to observations."""
    try:
        ours, theirs = (open_one(file, True) for file in (first, path))
    except InputError:
        return False
    return any(
        variable.ndim and variable.dims == theirs[k].dims
        for k, variable in ours.items()
        if k in theirs
    )


def warn_if_a_member(last: Path, members: Sequence[Path], role: str) -> None:
    """A wildcard with nothing after it leaves its last file in the observations' place."""
    if len(members) > 1 and len({re.sub(r"\d+", "0", str(path)) for path in (*members, last)}) == 1:
        warn(f"{last} is named like the members, but comes last and so is taken as {role}.")


def warn_if_renumbered(members: Sequence[Path], labels: Sequence[object]) -> None:
    """A wildcard sorts 10 before 2, and members without labels are numbered as they come."""
    numbers = [[*map(int, re.findall(r"\d+", str(path)))] for path in members]
    if list(labels) == [*range(len(members))] and numbers != sorted(numbers):
        first_moved = next(
            place for place in range(len(members)) if numbers[place] != sorted(numbers)[place]
        )
        warn(
            f"The files are not in numerical order, and {{member}} counts them from 0 as "
            f"given: {members[first_moved]} becomes member {first_moved}. List them in order to "
            "keep their numbering."
        )


def _spelled(label: object, place: re.Match[str]) -> str:
    try:
        text = format(label, place[1]) if place[1] else str(label)
    except (TypeError, ValueError):
        raise InputError(f"{place[0]} cannot spell the label {label!r}. Use {{member}}.") from None
    return re.sub(r"[^\w.+-]", "_", text).replace("..", "__")


def targets(output: Path, labels: Sequence[object]) -> list[Path]:
    """One file, or one for each member if the name has a place for its label."""
    if not _MEMBER.search(str(output)):
        return [output]
    paths = [Path(_MEMBER.sub(partial(_spelled, label), str(output))) for label in labels]
    if len(set(paths)) < len(paths):
        raise InputError(
            "The members' labels repeat, so {member} cannot name their files. Write one file."
        )
    return paths


def check_targets(paths: Sequence[Path], inputs: Sequence[Path]) -> None:
    for path in paths:
        for source in (input_path for input_path in inputs if input_path.exists()):
            target = path.resolve()
            input_place = source.resolve()
            nested = target.is_relative_to(input_place) or input_place.is_relative_to(target)
            if nested or (path.exists() and path.samefile(source)):
                raise InputError(
                    f"Writing {path} would overwrite the input {source}. Choose another name."
                )
        require_writable(path.absolute().parent, "Create it first, or choose another.")
        store = any((path / name).exists() for name in ("zarr.json", ".zgroup"))
        if path.is_dir() and not (store and path.suffix == ".zarr"):
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if path.suffix == ".zarr" and find_spec("zarr") is None:
            raise InputError(f"Writing {path} needs zarr: pip install zarr.")
    if tables := [path for path in paths if path.suffix.lower() in _TABLES]:
        warn(f"{tables[0]} will be NetCDF, whatever its name says. End it in .nc or .zarr.")


def _zarr_format(inputs: Sequence[Path]) -> int | None:
    """The Zarr version of the input, whose compressors the result's variables still name."""
    return 2 if any((path / ".zgroup").exists() for path in inputs) else None


def write_all(
    results: Mapping[Path, xr.Dataset | Callable[[Path], None]],
    inputs: Sequence[Path] = (),
    run: Callable[[Any], Any] = dask.compute,
) -> None:
    """Each is written beside its place, and none is moved there until all are whole.

    ``run`` computes what is lazy.
    """
    with ExitStack() as stack:
        drafts = {}
        folders = dict[Path, Path]()
        for path in results:
            parent = path.absolute().parent
            if parent not in folders:
                folders[parent] = stack.enter_context(draft_folder(parent))
            drafts[path] = folders[parent] / path.name
        # After an interruption, this waits for the last writes before their folder is removed.
        with ThreadPoolExecutor(thread_count()) as pool, dask.config.set(pool=pool):
            for path, dataset in results.items():
                if not isinstance(dataset, xr.Dataset):
                    dataset(drafts[path])
                elif path.suffix == ".zarr":
                    run(
                        dataset.to_zarr(
                            drafts[path], zarr_format=_zarr_format(inputs), compute=False
                        )
                    )
                elif any(variable.chunks for variable in dataset.variables.values()):
                    run(dataset.to_netcdf(drafts[path], compute=False))
                else:
                    dataset.to_netcdf(drafts[path])
                sync(drafts[path])
        for path, draft in drafts.items():
            if path.is_dir():  # an old store goes out with the temporary folder
                path.replace(draft.with_name(f"old-{draft.name}"))
            draft.replace(path)
            sync_names(path.absolute().parent)
