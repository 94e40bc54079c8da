"""A ROS occupancy map and its image, with the fields of Nav2's map server."""

import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from sbto_dist.formats.fields import account, caution, read
from sbto_dist.text import Entry

MOST_CELLS = 8192**2
UNKNOWN = 50 / 255
"""The occupancy of the grey, 205, in which the savers write a cell that was never seen."""
MAP = read("image", "resolution", "origin", "negate", "occupied_thresh", "free_thresh", "mode")
NETPBM = re.compile(rb"P([56])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d{1,9})" * 3 + rb"\s")
"""The header of a binary PGM or PPM: the width, the height, the largest value, and one blank."""


class OccupancyMap(NamedTuple):
    blocked: np.ndarray
    """By x and then y, from the corner."""
    resolution: float
    corner: np.ndarray
    yaw: float
    image: Entry


def read_map(path: Path, close_unknown: bool | None) -> OccupancyMap:
    account(settings := Entry.of(path), MAP)
    resolution, origin = settings["resolution"].number(), settings["origin"].numbers(3)
    if resolution <= 0:
        raise settings["resolution"].wrong("must be positive")
    free_below, full_above = settings["free_thresh"], settings.get("occupied_thresh", 1)
    for threshold in (free_below, full_above):
        if not 0 <= threshold.number() <= 1:
            raise threshold.wrong("must be from 0 to 1")
    mode, negated = settings.get("mode", "trinary"), settings.get("negate", 0).flag()
    if mode.text().lower() not in ("trinary", "scale", "raw"):
        raise mode.wrong("must be trinary, scale or raw")
    brightness, opaque = _read_image(
        path.parent / settings["image"].text().replace("\\", "/"), settings["image"]
    )
    raw = mode.text().lower() == "raw"
    occupancy = np.round(brightness * 255) / 100 if raw else brightness if negated else 1 - brightness
    free = (occupancy < free_below.number()) & (occupancy <= full_above.number()) & opaque
    unseen = free & (np.abs(occupancy - UNKNOWN) < 0.5 / 255) & (not raw)
    if close_unknown is None and unseen.any():
        caution(
            free_below,
            f"is {free_below.value}, which makes {unseen.sum():,} cells of the saver's unknown grey free. Pass "
            "close_unknown=True to keep out of them, or False if they are free",
        )
    blocked = ~free | (unseen & bool(close_unknown))
    return OccupancyMap(blocked[::-1].T, resolution, origin[:2], origin[2], settings["image"])


def _read_image(path: Path, entry: Entry) -> tuple[np.ndarray, Any]:
    """From 0 for black to 1 for white, and where it is not transparent."""
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as opened,
        ):
            if opened.width * opened.height > MOST_CELLS:
                raise Image.DecompressionBombError(f"it has more than {MOST_CELLS:,} cells")
            image = Image.open(io.BytesIO(_aligned(path.read_bytes()))) if opened.format == "PPM" else opened
            if image.mode == "F" or (
                image.mode.startswith("I") and (np.asarray(image, np.int64) >> 16).any()
            ):
                raise ValueError("its pixels are not whole numbers of 8 or 16 bits")
            if image.mode.startswith("I"):
                return np.asarray(image, np.float32) / 65535, np.asarray(image) != image.info.get(
                    "transparency"
                )
            pixels = np.asarray(image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise entry.wrong(
            f"names {path}, which cannot be read: {getattr(error, 'strerror', None) or error}"
        ) from None
    return pixels[..., :3].mean(axis=2, dtype=np.float32) / 255, pixels[..., 3] == 255


def _aligned(content: bytes) -> bytes:
    """A byte too many before the pixels would shift the whole map, and only the file's length shows it."""
    if not (header := NETPBM.match(content)):
        return content
    kind, width, height, largest = map(int, header.groups())
    size, pixels = width * height * (3 if kind == 6 else 1) * (1 + (largest > 255)), content[header.end() :]
    if len(pixels) > size and header[0].endswith(b"\r") and pixels.startswith(b"\n"):
        pixels = pixels[1:]
    if pixels[size:].strip():
        raise ValueError(
            f"it has {len(pixels) - size:,} more bytes than its header says, so its rows may be shifted"
        )
    return header[0] + pixels
