"""The largest image that is accepted. Files are checked from their headers, before decoding."""

MOST_PIXELS = 250_000_000
MOST_CHANNELS = 4096
MOST_VALUES = 1_000_000_000
_ADVICE = ", and the limit is {:,}; restore it in parts"


class ResultTooLargeError(ValueError):
    """Not to be taken for an error of the user's operator."""


def check_size(height: int, width: int, channels: int, pages: int = 1) -> None:
    if channels > MOST_CHANNELS:
        raise ValueError(
            f"the image has {channels} channels, and the limit is {MOST_CHANNELS}; check the order "
            "of its axes, or restore the channels in parts"
        )
    if height * width > MOST_PIXELS:
        raise ValueError(f"the image has {height}×{width} pixels{_ADVICE.format(MOST_PIXELS)}")
    if (values := height * width * channels * pages) > MOST_VALUES:
        raise ValueError(f"the image has {values:,} values{_ADVICE.format(MOST_VALUES)}")


def check_result_size(height: int, width: int, planes: int) -> None:
    """For one that is larger than its input. `planes` counts channels times frames or slices."""
    if height * width > MOST_PIXELS:
        problem = f"{height}×{width} pixels{_ADVICE.format(MOST_PIXELS)}"
    elif (values := height * width * planes) > MOST_VALUES:
        problem = f"{values:,} values{_ADVICE.format(MOST_VALUES)}"
    else:
        return
    raise ResultTooLargeError(f"the result would have {problem}")
