"""Restoring tiles on Dask's workers. They get pixels, so they need none of the user's files."""

import threading
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch

from .._backends.threads import at_most
from .tiler import Tiler
from .tiling import Tile

_AHEAD = 2  # Tiles for each of the cluster's threads.


class TileInput(NamedTuple):
    label: Any
    tiler: Tiler
    values: np.ndarray
    tile: Tile


def tiles_at_a_time(client: Any) -> int:
    """Enough to keep a cluster busy, or with no `client` this machine."""
    if client is not None:
        return _AHEAD * max(sum(client.nthreads().values()), 1)
    from dask import config, system

    return _AHEAD * int(config.get("num_workers", None) or system.CPU_COUNT)


def restore_all(inputs: Iterator[TileInput], client: Any) -> Iterator[tuple[Any, np.ndarray]]:
    """Each label with its tile's core, in any order. With no `client`, the work is done here."""
    if client is None:
        yield from ((one.label, one.tiler.restore(one.values, one.tile)) for one in inputs)
        return
    from distributed import as_completed

    labels, pending = dict[str, Any](), as_completed()
    while True:
        room = tiles_at_a_time(client) - len(labels)
        for label, *arguments in islice(inputs, max(room, 0)):
            # The pixels travel with the call, so the scheduler can repeat it if a worker dies.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(on_a_worker, *arguments, pure=False)
            labels[future.key] = label
            pending.add(future)
        if not labels:
            return
        future = next(pending)
        yield labels.pop(future.key), future.result()


def on_a_worker(
    tiler: Tiler, values: np.ndarray, tile: Tile, sigma_map: Any = None, is_alone: bool = False
) -> np.ndarray:
    """The scheduler already runs a tile on each core, so a tile keeps to one thread."""
    is_alone = is_alone or threading.current_thread() is threading.main_thread()
    with at_most(torch.get_num_threads() if is_alone else 1):
        return tiler.on(_own_device(tiler.options.device)).restore(values, tile, sigma_map)


def _own_device(device: Any) -> Any:
    """Numbered workers that see several GPUs take them in turn."""
    if str(device) != "cuda":
        return device
    try:
        from distributed import get_worker

        return torch.device("cuda", int(get_worker().name) % max(torch.cuda.device_count(), 1))
    except (ImportError, ValueError, TypeError):
        return device
