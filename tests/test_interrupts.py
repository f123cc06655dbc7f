"""Ctrl-C in the places where Python would drop it."""

import ctypes
import signal
import sys
import time

import numba
import pytest

from torchgsr import _cli
from torchgsr._backends.numba import compiling
from torchgsr._interrupts import repeating_lost_interrupts

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")


@pytest.fixture(autouse=True)
def own_handlers():
    numbers = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT
    before = {number: signal.getsignal(number) for number in numbers}
    signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


def in_a_callback(action):
    ctypes.CFUNCTYPE(None)(action)()


def in_a_finaliser(action):
    type("Doomed", (), {"__del__": lambda _: action()})()


def work_interrupted(place=in_a_callback, number=signal.SIGINT):
    place(lambda: signal.raise_signal(number))
    for _ in range(2000):
        time.sleep(0.01)


@pytest.mark.parametrize("place", [in_a_callback, in_a_finaliser])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_command_stops(place, number, monkeypatch, capsys):
    if number != signal.SIGINT:  # As in a script's background job.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    monkeypatch.setattr(_cli.commands, "main", lambda **_: work_interrupted(place, number))
    monkeypatch.setattr(_cli.warnings, "showwarning", _cli.warnings.showwarning)
    with pytest.raises(SystemExit, match="130"):
        _cli.main()
    assert capsys.readouterr().err == "torchgsr: interrupted\n"


def test_compiling_stops(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "_compile", lambda *_: work_interrupted())
    with pytest.raises(KeyboardInterrupt):
        compiling.entry_point("i8(i8)")(lambda value: value)


def test_other_dropped_errors_are_still_reported(monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    with repeating_lost_interrupts():
        in_a_finaliser(lambda: 1 / 0)
    assert [one.exc_type for one in reported] == [ZeroDivisionError]
    assert sys.unraisablehook == reported.append
