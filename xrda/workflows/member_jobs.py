"""Running one job for each member through dask, and hearing of each as it ends."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import islice
from typing import Any, Protocol, runtime_checkable

import xarray as xr

Jobs = Mapping[int, Callable[[], Any]]  # by the member's place
Ended = Callable[[int, Any], None]


@runtime_checkable
class Launcher(Protocol):
    """A model that makes a job of each member itself, as `ExternalProgram` does."""

    workers: int | None

    def _jobs(
        self, members: Mapping[int, xr.Dataset], forecast: Mapping[int, tuple[Any, ...]] | None
    ) -> AbstractContextManager[Jobs]:
        """The members' jobs. ``forecast`` has each member's start, end and generator in a cycle."""


class RunError(Exception):
    """A program's run failed. The message is complete in itself."""


def cause_of(error: Exception) -> str:
    return str(error) if isinstance(error, RunError) else repr(error)


@contextmanager
def jobs_of(
    model: Any,
    members: Mapping[int, xr.Dataset],
    forecast: Mapping[int, tuple[Any, ...]] | None = None,
) -> Iterator[Jobs]:
    if isinstance(model, Launcher):
        with model._jobs(members, forecast) as jobs:
            yield jobs
    else:
        yield {
            place: partial(_attempt, model, member, *(forecast[place] if forecast else ()))
            for place, member in members.items()
        }


def _attempt(model: Any, *arguments: Any) -> Any:
    try:
        return model(*arguments)
    except Exception as error:  # one member's failure, of whatever kind, must not end the run
        return error


def _client() -> Any:
    """The client of dask.distributed, if it is the scheduler in use."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None) if "distributed" in sys.modules else None
    return owner if hasattr(owner, "submit") else None


def _on_cluster(client: Any, jobs: Jobs, workers: int | None, ended: Ended) -> None:
    from distributed import as_completed

    waiting = iter(jobs.items())
    running = {}
    finished = as_completed(loop=client.loop)

    def submit(count: int | None) -> None:
        for place, job in islice(waiting, count):
            future = client.submit(job, pure=False)
            running[future] = place
            finished.add(future)

    try:
        submit(workers)
        for future in finished:
            ended(running.pop(future), future.result())
            submit(1)
    finally:
        client.cancel(list(running))


def _on_this_machine(jobs: Jobs, workers: int | None, ended: Ended) -> None:
    import dask

    tasks = {place: dask.delayed(job, pure=False)() for place, job in jobs.items()}
    places = {task.key: place for place, task in tasks.items()}

    def after_task(key: str, output: Any, *_: object) -> None:
        if key in places:
            ended(places[key], output)

    callbacks = [(None, None, None, after_task, None)]
    limit = {"num_workers": workers} if workers else {}
    dask.compute(*tasks.values(), callbacks=callbacks, optimize_graph=False, **limit)


def each_member(
    model: Any,
    members: Mapping[int, xr.Dataset],
    forecast: Mapping[int, tuple[Any, ...]] | None = None,
    ended: Ended | None = None,
) -> dict[int, Any]:
    """What the model returns or raises for each member. ``ended`` is told of each at once."""
    outputs: dict[int, Any] = {}

    def note(place: int, output: Any) -> None:
        outputs[place] = output
        if ended:
            ended(place, output)

    workers = model.workers if isinstance(model, Launcher) else None
    if members:
        with jobs_of(model, members, forecast) as jobs:
            if client := _client():
                _on_cluster(client, jobs, workers, note)
            else:
                _on_this_machine(jobs, workers, note)
    return dict(sorted(outputs.items()))
