"""How a JPEG file says that it was coded, as built-in types that can travel with its pixels."""

from typing import Any

from ..ops._jpeg import SIDE, Coding, Plane

Stored = tuple[tuple[Any, ...], ...]  # The fields of each `Plane`.


def coding_in(image: Any) -> Stored | None:
    """That of a PIL image, if it was opened from a grey or YCbCr JPEG and is still as it was."""
    layers, tables = getattr(image, "layer", ()), getattr(image, "quantization", {})
    is_rgb = image.info.get("adobe_transform") == 0 or bytes(n % 256 for n, *_ in layers) == b"RGB"
    if len(layers) not in (1, 3) or (is_rgb and len(layers) == 3):
        return None
    widest, tallest = (max(layer[axis] for layer in layers) for axis in (1, 2))
    planes = []
    for _, across, down, number in layers:
        if number not in tables or tallest % down or widest % across:
            return None
        steps = [max(step, 1) for step in tables[number]]
        rows = tuple(tuple(steps[start : start + SIDE]) for start in range(0, SIDE**2, SIDE))
        planes.append((rows, (tallest // down, widest // across), (0, 0)))
    return tuple(planes)


def turned(stored: Stored, size: tuple[int, ...], swap: bool, steps: tuple[int, int]) -> Stored:
    """For the image of this `size` with its axes swapped, and then read with these `steps`."""
    planes, size = [], size[::-1] if swap else size
    for table, factors, _ in stored:
        if swap:
            table, factors = tuple(zip(*table, strict=True)), factors[::-1]
        # The blocks that hung over the far edge now hang over the near one.
        overhang = (-n % (SIDE * f) * (s < 0) for n, f, s in zip(size, factors, steps, strict=True))
        planes.append((table, factors, tuple(overhang)))
    return tuple(planes)


def as_coding(stored: Stored | None) -> Coding | None:
    return Coding(tuple(Plane(*plane) for plane in stored)) if stored else None
