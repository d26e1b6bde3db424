"""A program outside Python as the model of a history match or a cycle."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError, require_count, require_positive, warn
from xrda.external.exchange import read_files, read_responses, write_parameters
from xrda.external.processes import execute, stop
from xrda.external.templates import Template, filled, forecast_values, member_values, spelled
from xrda.interrupts import interruptible
from xrda.workflows.member_jobs import Jobs, RunError, each_member

_FILES = threading.Lock()  # the NetCDF library is not safe under threads
_OF_A_FORECAST = {"start", "end", "duration", "seed"}


@dataclass(frozen=True)
class ExternalProgram:
    """Runs a program once for each member. Give it to `history_match` or `cycle` as the model.

    A member runs in a new folder ``run-<k>/member-<i>``, where ``output.txt`` keeps what the
    program printed. The member fails if the program does, or leaves nothing to read.
    Ctrl-C or SIGTERM stops the programs that are running.

    Parameters
    ----------
    command
        The program and its arguments, as a list. No shell reads them. The program starts in the
        member's folder, so files that are not in the template need absolute paths. In a cycle,
        ``$start``, ``$end``, ``$duration`` and ``$seed`` are filled in.
    folder
        Where the members' folders are made. Nothing in it is ever deleted.
    write
        The name of the NetCDF file that gets the member, or a function ``write(member, folder)``.
        By default ``parameters.nc``, and in a cycle ``restart.nc``.
    read
        The name of the program's output (CSV, NetCDF or plain numbers), a list of such names, or a
        function ``read(folder)``. Labels and units are kept. By default the numbers in
        ``responses.txt``, and in a cycle the state in ``forecast.nc``.
    timeout
        Seconds after which a run is stopped, with the programs it started, and counts as failed.
    template
        A folder whose files are copied into each member's, with ``$name`` or ``${name}`` replaced
        by the member's value of that variable.
    retries
        Further tries of a run that fails, each in a new folder.
    workers
        How many programs run at once. By default as many as dask has threads.

    Examples
    --------
    >>> import sys, tempfile, xrda
    >>> field = xrda.models.Transect().initial_state()  # zeros, named u, along x
    >>> script = "open('responses.txt', 'w').write('1.5 2.5')"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     program = xrda.ExternalProgram([sys.executable, "-c", script], folder)
    ...     responses = program(field.da.sample(1.0, members=3))
    >>> responses.sizes["obs"]
    2
    """

    command: Sequence[str | os.PathLike[str]]
    folder: str | os.PathLike[str]
    _: KW_ONLY
    write: Callable[[xr.Dataset, Path], object] | str = write_parameters
    read: Callable[[Path], Any] | str | Sequence[str] = read_responses
    timeout: float | None = None
    template: str | os.PathLike[str] | None = None
    retries: int = 0
    workers: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.command, str | bytes | os.PathLike) or not self.command:
            raise InputError(
                "command must be a list of the program and its arguments, such as "
                f"['simulator', '--quiet'], not {self.command!r}. No shell is used."
            )
        if self.timeout is not None:
            require_positive("timeout", self.timeout)
        if self.workers is not None:
            require_count("workers", self.workers)
        require_count("retries", self.retries, least=0)

    def _write(self, member: xr.Dataset, folder: Path, forecast: Mapping[str, Any]) -> None:
        write = "restart.nc" if forecast and self.write is write_parameters else self.write
        member = member.assign_attrs({key: spelled(value) for key, value in forecast.items()})
        with _FILES:
            if callable(write):
                write(member, folder)
            else:
                member.to_netcdf(folder / write)

    def _read(self, folder: Path, is_forecast: bool) -> Any:
        from xrda.observations.responses import as_array

        read = "forecast.nc" if is_forecast and self.read is read_responses else self.read
        with _FILES:
            if callable(read):
                output = read(folder)
            else:
                output = read_files([read] if isinstance(read, str) else read, folder)
            output = output if is_forecast else as_array(output)
            return output.load() if isinstance(output, xr.Dataset | xr.DataArray) else output

    def _run(
        self,
        member: xr.Dataset,
        first_folder: Path,
        command: list[str],
        template: Template | None,
        forecast: Mapping[str, Any],
    ) -> Any:
        """What the program gave, or a `RunError`."""
        if forecast:
            command = [os.fsdecode(filled(os.fsencode(part), forecast)) for part in command]
        for attempt in range(1, self.retries + 2):
            folder = first_folder.with_name(first_folder.name + f"-try-{attempt}" * (attempt > 1))
            folder.mkdir()
            if template:
                template.write(member_values(member) | dict(forecast), folder)
            self._write(member, folder, forecast)
            try:
                execute(command, folder, self.timeout)
                return self._read(folder, bool(forecast))
            except Exception as error:  # a member's failure, of whatever kind, must not end the run
                failure = RunError(f"{str(error).rstrip('.')} (see {folder / 'output.txt'})")
                if isinstance(error, InterruptedError):
                    break
        return failure

    def _template(self, members: Mapping[int, xr.Dataset], is_forecast: bool) -> Template | None:
        if self.template is None:
            return None
        first, last = (members[place] for place in (min(members), max(members)))
        names = {*map(str, first.variables), *(_OF_A_FORECAST if is_forecast else ())}
        folder, runs = (Path(path).expanduser().absolute() for path in (self.template, self.folder))
        template = Template(folder, runs, names)
        differing = {
            str(name)
            for name in first.data_vars
            if not first[name].variable.equals(last[name].variable)
        }
        unused = sorted(differing - template.used)
        if unused and template.used and not is_forecast and self.write is write_parameters:
            warn(
                f"No file in the template has ${unused[0]}, so the program gets {unused} only in "
                "parameters.nc. Add the marker, or if it reads that file, give "
                "write='parameters.nc'."
            )
        return template

    def _command(self, template: Template | None) -> list[str]:
        """A relative path to the program is from here, unless the template has it."""
        command = [str(part) for part in self.command]
        if os.sep in command[0] and not (template and (template.folder / command[0]).exists()):
            command[0] = str(Path(command[0]).absolute())
        return command

    @contextmanager
    def _jobs(
        self, members: Mapping[int, xr.Dataset], forecast: Mapping[int, tuple[Any, ...]] | None
    ) -> Iterator[Jobs]:
        template = self._template(members, bool(forecast))
        run = self._new_run()
        command = self._command(template)
        jobs = {
            place: partial(
                self._run,
                member,
                run / f"member-{place:04}",
                command,
                template,
                forecast_values(*forecast[place]) if forecast else {},
            )
            for place, member in members.items()
        }
        with interruptible():
            try:
                yield jobs
            except BaseException:
                stop(run)
                raise

    def _new_run(self) -> Path:
        for number in count():
            run = Path(self.folder).expanduser().absolute() / f"run-{number:03}"
            if not run.exists():
                break
        try:
            run.mkdir(parents=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {run} ({error.strerror}). Give ExternalProgram another."
            ) from None
        return run

    def __call__(self, parameters: xr.Dataset) -> xr.DataArray:
        """Run every member, and return the responses over the members and ``obs``."""
        from xrda.grid.attachments import CONFIGURATION, attached
        from xrda.grid.roles import member_dimension
        from xrda.observations.responses import flattened

        dim = member_dimension(
            parameters, (attached(parameters, CONFIGURATION) or {}).get("member_dim")
        )
        if dim is None:
            raise InputError(
                "ExternalProgram takes all members at once, and runs them one by one itself. For "
                "a single run, add a dimension with expand_dims('member')."
            )
        members = {place: parameters.isel({dim: place}) for place in range(parameters.sizes[dim])}
        outputs = each_member(self, members)
        failures = {k: str(output) for k, output in outputs.items() if isinstance(output, RunError)}
        ran = {k: flattened(output) for k, output in outputs.items() if k not in failures}
        if not ran:
            raise InputError(f"The program failed for every member: {failures[0]}.")
        usual = np.bincount([len(responses) for responses in ran.values()]).argmax()
        typical = next(responses for responses in ran.values() if len(responses) == usual)
        values = np.full((len(members), usual), np.nan)
        for place, responses in ran.items():
            if len(responses) == usual and responses.coords.equals(typical.coords):
                values[place] = responses
            else:
                failures[place] = f"member {place} gave other responses than the rest"
        coords = {dim: parameters[dim].values} if dim in parameters.indexes else {}
        attrs = typical.attrs | {"failure": failures[min(failures)] if failures else ""}
        return xr.DataArray(values, coords | dict(typical.coords), (dim, "obs"), attrs=attrs)
