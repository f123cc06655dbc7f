"""Sharing files and GPUs among the processes that torchrun starts."""

import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

import torch
from torch import distributed

from .messages import say

Item = TypeVar("Item")


def _place() -> tuple[int, int]:
    """This process's rank, and how many there are. Other launchers leave such variables behind."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if os.environ.get("WORLD_SIZE", "1") != "1" and "RANK" in os.environ:
        say("RANK and WORLD_SIZE were not set by torchrun, so this process takes every file")
    return 0, 1


@contextmanager
def own_share(items: Sequence[Item]) -> Iterator[Sequence[Item]]:
    """This rank's items. Torchrun stops all ranks when one fails, so each waits for the rest."""
    rank, count = _place()
    waits = count > 1 and distributed.is_available()
    if waits:
        distributed.init_process_group("gloo", timeout=timedelta(days=365))
    yield items[rank::count]
    if waits:
        for number in (signal.SIGINT, signal.SIGTERM):  # Python's handlers would wait too.
            signal.signal(number, signal.SIG_DFL)
        distributed.barrier()
        distributed.destroy_process_group()


def choose_device(name: str | None, is_here: bool = True) -> torch.device:
    local_rank = os.environ.get("LOCAL_RANK")
    if local_rank and name in (None, "cuda") and torch.cuda.is_available():
        name = f"cuda:{int(local_rank) % torch.cuda.device_count()}"
    try:
        device = torch.device(name or "cpu")
        torch.zeros(1, device=device if is_here else "cpu").cpu()
    except Exception as error:  # Each missing device fails in its own way.
        reason = str(error).strip().split("\n")[0].split(". ")[0]
        raise ValueError(f"device {name!r} cannot be used ({reason}); try --device cpu") from error
    return device
