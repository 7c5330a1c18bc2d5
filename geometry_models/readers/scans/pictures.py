"""PNG, JPEG, BMP and PGM. Columns are x, and rows are y."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .scan import Request, Scan, unspaced

#: The extensions of the images that Pillow reads here.
PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".pgm")


class Picture(NamedTuple):
    """The pixels of one image file."""

    values: NDArray  # [x, y], and maybe channels or frames
    #: [256, 3]: the colour of each index, if the values are indices into a palette.
    palette: NDArray | None = None


def grey(colours: NDArray) -> NDArray:
    """The brightness of colours [..., channels], by luma weights. Greys keep their type."""
    if colours.shape[-1] < 3 or (colours[..., :3] == colours[..., :1]).all():
        return colours[..., 0]
    # The weights of red, green and blue are those of ITU-R BT.601.
    return colours[..., :3] @ np.array([0.299, 0.587, 0.114], np.float32)


def from_colours(colours: NDArray, request: Request, notes: list[str]) -> NDArray:
    """One value a pixel from grey or RGB channels, which opacity may follow.

    If the request names a channel, all are kept for `settle` to choose from.
    """
    if request.channel is not None:
        return colours
    values, last = grey(colours), colours.shape[-1] - 1
    if last not in (1, 3) or colours[..., last].min() == colours[..., last].max():
        return values
    if values.min() == values.max():
        notes.append("The image has one colour; its opacity is used.")
        return colours[..., last]
    notes.append(f"The image's opacity is not used; channel={last} would choose it.")
    return values


def open_picture(path: Path, request: Request, notes: list[str]) -> Picture:
    """Read an image, turned as its EXIF tag says. An animation's frames become a third axis."""
    from PIL import Image, ImageOps, ImageSequence

    # max_voxels stands in for Pillow's own limit.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path) as opened:
            count = getattr(opened, "n_frames", 1)
            request.check_size((*opened.size, count) if count > 1 else opened.size)
            if count > 1 and opened.format != "MPO":  # whose other frames are previews
                frames = [np.asarray(x.convert("RGB")) for x in ImageSequence.Iterator(opened)]
                return Picture(grey(np.stack(frames)).T)
            image = ImageOps.exif_transpose(opened)
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    if image.mode == "P":
        colours = np.reshape(image.getpalette() or [], (-1, 3)).astype(np.uint8)
        if (
            "transparency" not in image.info
            or np.ptp(colours[np.unique(np.asarray(image))], axis=0).any()
        ):
            # The palette is padded, so that every byte names a colour.
            return Picture(np.asarray(image).T, np.pad(colours, ((0, 256 - len(colours)), (0, 0))))
    if image.mode in ("P", "PA", "CMYK", "YCbCr"):
        image = image.convert("RGBA")
    pixels = np.asarray(image).swapaxes(0, 1)
    if request.label is not None and pixels.dtype != bool:
        pixels = _unstretched(path, pixels)
    return Picture(pixels if pixels.ndim == 2 else from_colours(pixels, request, notes))


def _unstretched(path: Path, pixels: NDArray) -> NDArray:
    """Undo Pillow's stretching of a PGM's values to the full range, which changes its labels."""
    with path.open("rb") as stream:
        header = re.match(rb"P[25](?:\s+\d+){2}\s+(\d+)", re.sub(rb"#.*", b"", stream.read(4096)))
    if header is None:
        return pixels
    largest = int(header[1])
    # Pillow stretches the values to the range of 8 or 16 bits, which is undone here.
    return (pixels * (largest / (255 if largest < 256 else 65535))).round().astype(pixels.dtype)


def palette_tables(
    pictures: Sequence[Picture], request: Request, notes: list[str]
) -> list[NDArray | None]:
    """For each picture, the value [256] of each palette index; None where its values are to stay.

    Indices stay if all pictures share a palette, unless it is grey and holds the labels asked for.
    """
    shown = [
        (used := np.flatnonzero(np.bincount(x.values.ravel())), x.palette[used])
        for x in pictures
        if x.palette is not None
    ]
    if not shown:
        return [None] * len(pictures)
    entries = np.unique(np.concatenate([np.c_[pair] for pair in shown]), axis=0)
    is_shared = len(shown) == len(pictures) and len(entries) == len(np.unique(entries[:, 0]))
    is_grey = bool((entries[:, 1:] == entries[:, 1:2]).all())
    labels = [] if request.label is None else list(np.ravel(np.array(request.label).tolist()))
    if is_shared and not (is_grey and np.isin(labels, entries[:, 1]).all()):
        notes.append("The image has a palette; its values are the indices.")
        return [None] * len(pictures)
    if not is_grey:
        notes.append("The slices' palettes differ, so each colour's brightness is its value.")
    # One table for all, so that all get the same type.
    palettes = [x.palette for x in pictures if x.palette is not None]
    tables = iter(np.stack(palettes)[..., 0] if is_grey else grey(np.stack(palettes)))
    return [None if x.palette is None else next(tables) for x in pictures]


def read_picture(path: Path, request: Request) -> Scan:
    notes: list[str] = []
    picture = open_picture(path, request, notes)
    (table,) = palette_tables([picture], request, notes)
    return Scan(
        picture.values if table is None else table[picture.values], unspaced(2), notes=notes
    )
