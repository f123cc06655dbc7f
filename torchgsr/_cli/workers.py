"""Running tiles here, or on a Dask cluster. Workers get pixels, so they need none of our files."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from numpy.typing import NDArray

from .._files.extras import require
from .._large.recipe import Recipe
from .._large.tiling import Tile

_AHEAD = 2  # Tiles for each of the cluster's threads.
_PATIENCE = 10  # Seconds, for the scheduler to answer.


class Work(NamedTuple):
    label: Any
    recipe: Recipe
    values: NDArray[Any]
    tile: Tile


Results = Iterator[tuple[Any, NDArray[Any]]]  # Each label with its core, in any order.


@contextmanager
def tile_runner(scheduler: str | None) -> Iterator[Callable[[Iterator[Work]], Results]]:
    if scheduler is None:
        yield lambda work: ((one.label, one.recipe.denoise(one.values, one.tile)) for one in work)
        return
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(scheduler, timeout=_PATIENCE)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {scheduler}") from error
    with client:
        yield partial(_on_cluster, client, distributed.as_completed())


def _on_cluster(client: Any, pending: Any, work: Iterator[Work]) -> Results:
    """A tile travels inside its task, so the scheduler can run it again if a worker dies."""
    from .._large.lazy import on_a_worker

    labels: dict[str, Any] = {}
    while True:
        room = _AHEAD * max(sum(client.nthreads().values()), 1) - len(labels)
        for one in islice(work, max(room, 0)):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(
                    on_a_worker, one.recipe, one.values, one.tile, None, 2, pure=False
                )
            labels[future.key] = one.label
            pending.add(future)
        if not labels:
            return
        future = next(pending)
        yield labels.pop(future.key), future.result()
