"""network.png, painted with Pillow. Importing matplotlib would take longer than a small solve."""

import math
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from liftedfem.model.arrays import Floats
from liftedfem.plot.sketch import FENCE, GROUND, Marks, sketch
from liftedfem.result import Result

_SIZE = (460, 432)
_FRAME = np.array([(70.0, 378.0), (440.0, 44.0)])
"""The picture's size and its frame's lower left and upper right corner, in points from top left."""

_PIXELS = 4
_SMOOTHING = 2
"""Pillow's shapes have hard edges, so a point gets `_PIXELS`, which are then averaged in blocks."""


def write_network(path: Path, result: Result) -> None:
    """Paint the network into a PNG file."""
    sides = np.diff(_FRAME, axis=0)[0]
    picture, canvas = sketch(result, np.abs(sides).min() / 72), _Canvas()
    middle = picture.box.mean(axis=0)
    zoom = np.sign(sides) / np.abs(np.ptp(picture.box, axis=0) / sides).max()

    def placed(points: Floats) -> Floats:
        return _FRAME.mean(axis=0) + (points - middle) * zoom

    if len(picture.domain):
        canvas.polygon(placed(picture.domain), GROUND, FENCE)
    for layer in picture.layers:
        canvas.marks(layer._replace(places=placed(layer.places)))
    for name, point, above in picture.names:
        canvas.name(name, placed(point), above)

    (left, bottom), (right, top) = _FRAME
    canvas.polygon(np.array([(left, bottom), (right, bottom), (right, top), (left, top)]))
    for axis, (outward, anchor) in enumerate([((0, 3.5), "mt"), ((-3.5, 0), "rm")]):
        for value, label in _ticks(middle[axis], sides[axis] / zoom[axis]):
            foot = np.where(np.arange(2) == axis, placed(np.full(2, value)), _FRAME[0])
            canvas.stroke(np.array([foot, foot + outward]), 0.8, "black")
            canvas.text(label, foot + np.multiply(2, outward), anchor, 9)
    for row, line in enumerate(picture.title.split("\n")):
        canvas.text(line, np.array([(left + right) / 2, 21 + 15 * row]), "ms", 11)
    canvas.legend(picture.key, np.array([(left + right) / 2, bottom + 36]))
    canvas.image.reduce(_SMOOTHING).save(path, "png", compress_level=1)


class _Canvas:
    """Pillow's drawing, with lengths in points."""

    def __init__(self) -> None:
        self.image = Image.new("RGB", (_PIXELS * _SIZE[0], _PIXELS * _SIZE[1]), "white")
        self._draw = ImageDraw.Draw(self.image)

    def polygon(self, corners: Floats, fill: str | None = None, outline: str = "black") -> None:
        if fill:
            self._draw.polygon(_pixels(corners), fill)
        self._draw.line(_pixels(np.vstack([corners, corners[:2]])), outline, 3, "curve")

    def disc(self, centre: Floats, size: float, colour: str) -> None:
        self._draw.ellipse(_pixels(centre + np.array([[-1], [1]]) * abs(size) / 2), colour)

    def stroke(self, ends: Floats, width: float, colour: str) -> None:
        self._draw.line(_pixels(ends), colour, max(2, round(_PIXELS * width)))

    def marks(self, marks: Marks) -> None:
        for place, size in zip(marks.places, marks.sizes, strict=False):
            if marks.shape == "-":
                self.stroke(place, size, marks.colour)
                for end in place:
                    self.disc(end, size - 1.5 / _PIXELS, marks.colour)
            elif marks.shape == "o":
                self.disc(place, 1.1 * size, "white")
                self.disc(place, 0.9 * size, marks.colour)
            else:
                corners = place + size * np.array([(0, -0.65), (0.55, 0.35), (-0.55, 0.35)])
                self.polygon(corners, marks.colour, "white")

    def text(self, text: str, place: Floats, anchor: str, size: int, halo: int = 0) -> None:
        (x, y), font = _pixels(place), _font(size)
        self._draw.text((x, y), text, "black", font, anchor, stroke_width=halo, stroke_fill="white")

    def name(self, text: str, point: Floats, above: bool) -> None:
        """Beside a point, but not off the picture."""
        half = _width(text, 9) / 2 + 2
        x = min(max(point[0], half), _SIZE[0] - half)
        self.text(text, np.array([x, point[1] + (-14 if above else 13)]), "mm", 9, halo=_PIXELS)

    def legend(self, key: dict[str, Marks], middle: Floats) -> None:
        """One row of marks, each followed by its label."""
        rooms = [(26 if marks.shape == "-" else 16) for marks in key.values()]
        widths = [room + _width(label, 10) + 14 for room, label in zip(rooms, key, strict=True)]
        starts = middle[0] + np.cumsum([0, *widths]) - sum(widths) / 2
        for (label, marks), room, start in zip(key.items(), rooms, starts, strict=False):
            ends = np.array([(start + 7, middle[1]), (start + room - 1, middle[1])])
            place = ends if marks.shape == "-" else ends.mean(axis=0)
            self.marks(marks._replace(places=place[None]))
            self.text(label, np.array([start + room + 7, middle[1]]), "lm", 10)


def _ticks(middle: float, span: float) -> list[tuple[float, str]]:
    """Three to seven round values in a range, with as few digits as tell them apart."""
    power = math.floor(math.log10(span / 7))
    step = next(k * 10.0**power for k in (1, 2, 5, 10) if k * 10.0**power >= span / 7)
    first, last = math.ceil((middle - span / 2) / step), math.floor((middle + span / 2) / step)
    values = [k * step for k in range(first, last + 1)]
    decimals = -math.floor(math.log10(step) + 1e-9)
    size = math.floor(math.log10(abs(middle) + span / 2))
    form = f".{max(decimals, 0)}f" if -4 < size < 8 else f".{size + decimals + 1}g"
    labels = [format(value, form).replace("-", "−") for value in values]
    return list(zip(values, labels, strict=True))[:: 1 + len(labels) * max(map(len, labels)) // 52]


def _pixels(points: Floats) -> list[float]:
    return np.round(_PIXELS * points + 0.01).ravel().tolist()


def _width(text: str, size: int) -> float:
    return _font(size).getlength(text) / _PIXELS


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """matplotlib's font, which has far more letters than Pillow's own."""
    spec = find_spec("matplotlib")
    path = Path(str(spec and spec.origin)).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    try:
        # Distributions move the file to the system's fonts, where Pillow then looks for its name.
        return ImageFont.truetype(path, _PIXELS * size, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(_PIXELS * size)
