"""`torchgsr.explain`."""

from collections.abc import Callable
from typing import Any

from .._explain.report import Report
from .._recording.record import Record
from .._recording.recorder import recording

_MEASURING = "estimate_blur", "estimate_noise", "estimate_sigma", "group_sparsity"


def explain(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Report:
    """Make a call, and report on what it found, decided and did.

    Args:
        function: Any restoring function, such as `torchgsr.denoise`, or a module that calls one.
        *args: Its arguments.
        **kwargs: Its keywords.

    Returns:
        A report. Its `result` is the call's own, to the bit.

    Examples:
        >>> noisy = torchgsr.plot.sample_image()[:, :64, :64] + 0.1 * torch.randn(3, 64, 64)
        >>> report = torchgsr.explain(torchgsr.denoise, noisy, 0.1, preset="fast")
        >>> report.result.shape, report.risk < 0.1**2
        (torch.Size([3, 64, 64]), True)
        >>> again = torchgsr.denoise(noisy.flip(2), report.noise, preset=report.plan)
    """
    name = getattr(function, "__name__", type(function).__name__)
    if callable(function) and name not in _MEASURING:
        with recording(record := Record()):
            result = function(*args, **kwargs)
        if record.call is not None and record.call.name not in _MEASURING:
            return Report(record, result)
    raise TypeError(
        "explain takes a restoring function and then its arguments, as in "
        f"explain(torchgsr.denoise, image); got {name}"
    )
