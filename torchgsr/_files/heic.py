"""HEIC, as phones write it, through pillow-heif."""

from typing import BinaryIO

import numpy as np

from .._inputs.limits import check_size
from . import pillow
from .extras import require
from .page import Page


def read(file: BinaryIO) -> list[Page]:
    heif = require("pillow_heif", "heic").open_heif(file, convert_hdr_to_8bit=False)
    width, height = heif.size
    check_size(height, width, 4)
    others = len(heif) > 1 or heif.info.get("depth_images") or heif.info.get("aux")
    lost = ["the other pictures, such as depth and gain maps"] * bool(others)
    page = pillow.as_page(np.array(heif), heif.info, lost, is_upright=True)  # libheif turned it.
    colours = heif.info.get("nclx_profile", {})
    codes = (colours.get(key, 2) for key in ("color_primaries", "transfer_characteristics"))
    pillow.note_lost_colours(page, *codes)
    return [page.unmultiplied() if heif.premultiplied_alpha else page]
