"""The explorer's pictures and sliders, on ipywidgets. ipyevents says where a click fell."""

from collections.abc import Callable
from dataclasses import replace
from html import escape
from importlib.util import find_spec
from typing import Any

import ipywidgets as widgets
import numpy as np

from .._explain.pictures import as_png, display_range, shown
from .._explain.sentences import about_noise
from .._recording.place import Pixel
from .._settings import Settings
from .._tiles.tiling import Box
from .code import code_for
from .viewport import VIEW, Viewport

_OVERVIEW = 160  # Pixels, at most.
_ZOOMS = 1, 2, 4
_STRONGEST = 3.0
_QUICKLY = 1  # PNG's compression.


class Explorer(widgets.VBox):
    def __init__(self, viewport: Viewport) -> None:
        self._viewport, self._size = viewport, viewport.sources[0].size
        self._step = -(-max(self._size[1:]) // _OVERVIEW)
        self._planes: dict[tuple[int, int], np.ndarray] = {}
        self._shown_box: Any = None
        self._is_moving = False  # While several sliders move, for one redrawing.
        self.sliders = _sliders(viewport)
        self.before, self.after, self.overview, self.group = (widgets.Image() for _ in range(4))
        self._code, self._status = widgets.HTML(), widgets.HTML()
        self._about_group = widgets.Label()
        self.group.layout = widgets.Layout(display="none", width="792px", max_width="100%")
        button = widgets.Button(description="Group in the middle", layout={"width": "auto"})
        button.on_click(
            lambda _: self.show_group(*(n.start // 2 + n.stop // 2 for n in self._box[1:]))
        )
        pictures = {"Before": self.before, "After": self.after, "Overview": self.overview}
        columns = [widgets.VBox([widgets.Label(title), one]) for title, one in pictures.items()]
        columns[-1].children += (button,)
        for picture in pictures.values():  # Otherwise a box stretches it, and clicks are misplaced.
            picture.layout = widgets.Layout(align_self="flex-start", max_width="none")
        wrapping = {"flex_flow": "row wrap"}
        sliders = [one for one in self.sliders.values() if not one.disabled]
        rows = (widgets.HBox(row, layout=wrapping) for row in (columns, sliders))
        super().__init__([*rows, self._code, self._status, self._about_group, self.group])
        self._redraw()
        self.sliders["strength"].observe(self._move_chroma_along, "value")
        for slider in sliders:
            slider.observe(self._redraw, "value")
        self._listeners = [
            _on_click(self.before, self._clicked_in_view),
            _on_click(self.after, self._clicked_in_view),
            _on_click(self.overview, self._clicked_in_overview),
        ]

    @property
    def settings(self) -> Settings:
        strength, chroma, grain = (
            round(self._value(n), 4) for n in ("strength", "chroma", "grain")
        )
        is_apart = chroma != strength and not self.sliders["chroma"].disabled
        edits = {"strength": strength, "chroma_strength": chroma if is_apart else None}
        return replace(self._viewport.options.settings, grain=grain, **edits)

    @property
    def code(self) -> str:
        return code_for(self._viewport, self.settings)

    def show_group(self, row: int, column: int) -> None:
        """Draw the group at this pixel of the image, as a click on it does. It must be in view."""
        _, rows, columns = self._box
        if not (rows.start <= row < rows.stop and columns.start <= column < columns.stop):
            raise IndexError(f"row {row}, column {column} is not in view; move the sliders there")
        group = self._view.group_at(Pixel(0, self._value("plane"), row, column))
        png = group and group._repr_png_()
        self.group.value, self.group.layout.display = png or b"", None if png else "none"
        self._about_group.value = (
            "" if png else repr(group) if group else "No group was used there."
        )
        self._chosen: tuple[int, int] | None = row, column

    def _value(self, name: str) -> Any:
        return self.sliders[name].value

    @property
    def _box(self) -> Box:
        side, plane = VIEW // self._value("zoom"), self._value("plane")
        box = [slice(plane, plane + 1)]
        for name, length in zip(("row", "column"), self._size[1:], strict=True):
            start = max(min(self._value(name) - side // 2, length - side), 0)
            box.append(slice(start, min(start + side, length)))
        return tuple(box)

    def _move_chroma_along(self, change: Any) -> None:
        """As in `Settings`, chroma follows the strength until it is set apart."""
        if abs(self._value("chroma") - change.old) < 1e-6:
            self._is_moving = True
            self.sliders["chroma"].value = change.new
            self._is_moving = False

    def _redraw(self, _: object = None) -> None:
        if self._is_moving:
            return
        image, box = self._value("image"), self._box
        self._view = self._viewport.view(image, box, self.settings)
        if self._shown_box != (image, box, self._value("zoom")):
            self._shown_box, self._chosen = (image, box, self._value("zoom")), None
            self._draw_overview(image, box)
            self.before.value, self.group.layout.display = self._as_png(self._view.before), "none"
        self.after.value = self._as_png(self._view.after)
        self._code.value = f'<code style="user-select:all">{escape(self.code)}</code>'
        measuring = self._viewport.planned(image)[1]
        lines = [about_noise(measuring.noise, measuring.is_noise_given)]
        doubts = dict.fromkeys(measuring.warnings + self._view.record.warnings)
        lines += [f"Warning: {one}" for one in doubts]
        self._status.value = "<br>".join(map(escape, lines))
        if self._chosen is not None:
            self.show_group(*self._chosen)

    def _as_png(self, pixels: np.ndarray) -> bytes:
        zoom = self._value("zoom")
        return as_png(shown(pixels).repeat(zoom, 0).repeat(zoom, 1), *self._ends, _QUICKLY)

    def _draw_overview(self, image: int, box: Box) -> None:
        """It also sets black and white: once for each image, so that its planes compare."""
        key, step = (image, box[0].start), self._step
        if key not in self._planes:
            sparse = slice(None, None, step)
            self._planes[key] = shown(
                self._viewport.sources[image].read((box[0], sparse, sparse))[0]
            )
        first = next(plane for (own, _), plane in self._planes.items() if own == image)
        self._ends = display_range(first, self._viewport.is_bytes)
        picture = np.atleast_3d(self._planes[key]) * np.ones(3, np.float32)
        frame = picture[*(slice(one.start // step, -(-one.stop // step)) for one in box[1:])]
        frame[[0, -1]] = frame[:, [0, -1]] = self._ends[1], self._ends[1], self._ends[0]
        self.overview.value = as_png(picture, *self._ends, _QUICKLY)

    def _clicked_in_view(self, down: int, across: int) -> None:
        zoom, (_, rows, columns) = self._value("zoom"), self._box
        row, column = rows.start + down // zoom, columns.start + across // zoom
        self.show_group(min(row, rows.stop - 1), min(column, columns.stop - 1))

    def _clicked_in_overview(self, down: int, across: int) -> None:
        self._is_moving = True
        self.sliders["row"].value = down * self._step
        self.sliders["column"].value = across * self._step
        self._is_moving = False
        self._redraw()


def _sliders(viewport: Viewport) -> dict[str, Any]:
    """Those that do not apply are disabled, and not shown."""
    settings, source = viewport.options.settings, viewport.sources[0]

    def factor(value: float, most: float, disabled: bool = False) -> Any:
        return widgets.FloatSlider(value, min=0, max=max(most, value), step=0.05, disabled=disabled)

    def index(length: int, start: int) -> Any:
        return widgets.IntSlider(start, min=0, max=length - 1, disabled=length == 1)

    luma, chroma = settings._strengths
    sliders = {
        "strength": factor(luma, _STRONGEST),
        "chroma": factor(chroma, _STRONGEST, disabled=source.channels == 1),
        "grain": factor(settings.grain, 1),
        "zoom": widgets.SelectionSlider(options=[(f"{one}×", one) for one in _ZOOMS]),
        "row": index(source.size[1], source.size[1] // 2),
        "column": index(source.size[2], source.size[2] // 2),
        "plane": index(source.size[0], source.size[0] // 2),
        "image": index(len(viewport.sources), 0),
    }
    for name, slider in sliders.items():
        slider.description, slider.continuous_update = name.capitalize(), False
    return sliders


def _on_click(picture: Any, handle: Callable[[int, int], None]) -> Any:
    """`handle` gets the picture's own row and column. Without ipyevents, the button still works."""
    if find_spec("ipyevents") is None:
        return None
    from ipyevents import Event

    listener = Event(source=picture, watched_events=["click"])
    listener.on_dom_event(lambda event: handle(max(event["dataY"], 0), max(event["dataX"], 0)))
    return listener
