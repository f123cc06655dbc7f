"""All the parallel work on the CPU goes through here.

The work is cut into tasks that do not depend on the thread count, and each task runs on one
thread, so results are equal to the bit on any number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch

Task = TypeVar("Task")
Result = TypeVar("Result")

_caller = threading.local()


@cache
def _openmp() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


def allowed_threads() -> int:
    return getattr(_caller, "threads", None) or torch.get_num_threads()


@contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """Keep the small tensor operations between the kernels off torch's thread pool.

    Its threads spin for milliseconds after each operation, on the cores that our tasks need.
    OpenMP's limit is per thread, so unlike `torch.set_num_threads` this affects nobody else.
    """
    outer = getattr(_caller, "threads", None)
    _caller.threads = allowed_threads()
    try:
        with _openmp().limit(limits=1):
            yield
    finally:
        _caller.threads = outer


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One-thread torch workers. Threads do not survive a fork, hence one pool a process."""
    everyone = threading.Barrier(threads)

    def prepare() -> None:
        default = torch.get_num_threads()
        everyone.wait()
        torch.set_num_threads(1)
        everyone.wait()
        # That also changed the count that new threads start with. A passing thread restores it.
        restorer = threading.Thread(target=torch.set_num_threads, args=(default,))
        restorer.start()
        restorer.join()

    pool = ThreadPoolExecutor(threads, thread_name_prefix="torchgsr")
    wait([pool.submit(prepare) for _ in range(threads)])
    return pool


_pool_lock = threading.Lock()


def _renew_lock() -> None:
    global _pool_lock
    _pool_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def run_tasks(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`[function(task) for task in tasks]`, on as many threads as torch is allowed."""
    threads = allowed_threads()
    if threads == 1:
        return [function(task) for task in tasks]
    with _pool_lock:
        pool = _pool(threads, os.getpid())
    results: dict[int, Result] = {}
    queue = iter(range(len(tasks)))
    stop = threading.Event()

    def work() -> None:
        for index in queue:
            if stop.is_set():
                return
            results[index] = function(tasks[index])

    try:
        busy = {pool.submit(work) for _ in range(min(threads, len(tasks)))}
        while busy:  # Not every kind of interrupt can end a wait, so look up now and then.
            done, busy = wait(busy, timeout=0.1)
            for worker in done:
                worker.result()
    finally:
        stop.set()  # After an error or Ctrl-C the workers drop the remaining tasks.
    return [results[index] for index in range(len(tasks))]


def on_one_worker(function: Callable[[], Result]) -> Result:
    """LAPACK rounds differently on several threads, and only a worker is sure to have one."""
    return run_tasks(lambda _: function(), [None])[0]
