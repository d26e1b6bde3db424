"""Many tasks as one layer of a dask graph. `dask.delayed` would make a layer of each."""

from collections.abc import Callable, Mapping
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np
from dask._task_spec import DataNode, Task, TaskRef
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph


class GraphStage:
    """Tasks that read some collections, and the ``earlier`` stages."""

    def __init__(self, *earlier: "GraphStage") -> None:
        self._token = uuid4().hex
        self._tasks = dict[Any, Any]()
        self._inputs: dict[str, Any] = {stage._token: stage.delayed() for stage in earlier}

    def _key(self, label: str) -> tuple[str, int]:
        return f"xrda-{label.strip('_').replace('_', '-')}-{self._token}", len(self._tasks)

    def data(self, value: Any) -> TaskRef:
        """A value that several tasks share."""
        key = self._key("data")
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def task(self, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = self._key(function.__name__)
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def chunk(self, array: Any, index: tuple[int, ...]) -> TaskRef:
        self._inputs[array.name] = array
        return TaskRef((array.name, *index))

    def delayed(self, task: TaskRef | None = None) -> Delayed:
        """Once this is called, no task may be added."""
        name = f"xrda-stage-{self._token}"
        graph = HighLevelGraph.from_collections(name, self._tasks, list(self._inputs.values()))
        return Delayed(task.key if task else next(iter(self._tasks)), graph, layer=name)

    def array(
        self, blocks: Mapping[tuple[int, ...], TaskRef], entry: str, chunks: Any, dtype: Any
    ) -> Any:
        """The array whose chunks are one ``entry`` of the dicts that some tasks give."""
        name = f"xrda-block-{uuid4().hex}"
        keys: dict[Any, TaskRef] = {
            (name, *position, *[0] * (len(chunks) - len(position))): block
            for position, block in blocks.items()
        }
        layer = {key: Task(key, dict.get, block, entry) for key, block in keys.items()}
        earlier: Any = self.delayed()
        graph = HighLevelGraph.from_collections(name, layer, [earlier])
        return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def uncopied(values: Any) -> Any:
    """The values as a dask array. dask's own would first copy one that is in memory."""
    if not isinstance(values, np.ndarray):
        return values
    key = (name := f"xrda-members-{uuid4().hex}", *[0] * values.ndim)
    chunks = tuple((size,) for size in values.shape)
    return dask.array.Array({key: DataNode(key, values)}, name, chunks, dtype=values.dtype)
