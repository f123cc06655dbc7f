"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from ..._interrupts import repeating_lost_interrupts
from ..notices import say_once

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set, and the kernels exist only as compiled code")

# A stage is only ever called by other kernels, so it needs none of Numba's Python wrappers.
stage: Any = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _source_digest() -> str:
    """Numba's cache watches only the entry point's own file; this watches the rest."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    content = b"".join(file.read_bytes() for file in files if file.exists())
    return hashlib.sha256(content + repr(numba.config.BOUNDSCHECK).encode()).hexdigest()[:12]


def entry_point(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile now, or load from the cache. The kernel releases the GIL while it runs."""

    def compile_function(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_source_digest()}"
        kernel: Any = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
        with suppress(RuntimeError):  # No folder is writable, so compile in each process.
            kernel.enable_caching()
        with repeating_lost_interrupts(), event.install_listener("numba:compile", _Announcer()):
            try:
                _compile(kernel, signature)
            except Exception:  # Unpickling a damaged cache can raise anything.
                say_once("the cache of compiled kernels is damaged, and is being made again.")
                with suppress(OSError):
                    kernel.recompile()  # With nothing compiled, this only empties the cache.
                _compile(kernel, signature)
        kernel.disable_compile()
        return kernel

    return compile_function


def _compile(kernel: Any, signature: str) -> None:
    try:
        kernel.compile(signature)
    except OSError:  # The cache could not be saved, which does the kernel no harm.
        if not kernel.signatures:
            raise


class _Announcer(event.Listener):
    def on_start(self, _: Any) -> None:
        say_once("compiling the CPU kernels. This takes up to half a minute and is then cached.")

    def on_end(self, _: Any) -> None:
        pass
