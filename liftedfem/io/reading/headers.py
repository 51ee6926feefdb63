"""What a column's heading says: which quantity it holds, and in which unit."""

import itertools
import math
import re
import unicodedata
from typing import NamedTuple

from liftedfem.model.errors import InputError

BRACKETS = re.compile(r"\s?[(\[{][^()\[\]{}]*[)\]}]")


class Unit(NamedTuple):
    """A unit of coordinates, with its size in metres or, for an angle, in degrees."""

    name: str
    size: float
    angle: bool = False


METRE, DEGREE = Unit("m", 1.0), Unit("degrees", 1.0, True)
_METRE = "met(?:re|er|ro)[sn]?"
_DEGREE = "(?:°|degs?|degree?s?|grados?|grad)"
_UNITS = {
    f"m|mtrs?|{_METRE}": METRE,
    f"kms?|kilo{_METRE}": Unit("km", 1e3),
    f"dm|de[cz]i{_METRE}": Unit("dm", 0.1),
    f"cm|[cz]enti{_METRE}": Unit("cm", 0.01),
    f"mm|milli{_METRE}": Unit("mm", 1e-3),
    f"[uμ]m|microns?|mi[ck]ro{_METRE}": Unit("µm", 1e-6),
    f"nm|nano{_METRE}": Unit("nm", 1e-9),
    "(?:intl?|international)?(?:ft|feet|foot)": Unit("ft", 0.3048),
    "(?:us|survey|ussurvey)(?:ft|feet|foot)|(?:ft|feet|foot)us|usft": Unit("US ft", 1200 / 3937),
    "in|inch(?:es)?": Unit("in", 0.0254),
    "yds?|yards?": Unit("yd", 0.9144),
    "mi|miles?": Unit("mi", 1609.344),
    "nmi|nauticalmiles?": Unit("nmi", 1852.0),
    f"(?:dec|de[cz]imal)?{_DEGREE}(?:[en]|east|north)?|dd": DEGREE,
    "rad|radians?": Unit("radians", 180 / math.pi, True),
    "gon": Unit("gon", 0.9, True),
}
_MASS_UNIT = re.compile(r"([kmg]?(g|t|w|wh|l|va)|tonnes?|tons?|lbs?|m3)((per)?(s|min|h|d|a|yr))?")
_PER_LENGTH = re.compile(r"(?:(?!per)([^\s_/]+)[\s_/]+)?(?:per[\s_]+)?([a-z]+)")

# Pairs of names for east and north. Where a table has several, the first of these counts.
_PLANE = r"(?:coord(?:inate)?|point|pos(?:ition)?|utm)?{}(?:coord(?:inate)?|koordinate|pos|utm)?"
_IN_PARTS = "(?:d|deg|degrees?|dms)"
_AXES = [
    ("x", "y"),
    (_PLANE.format("x"), _PLANE.format("y")),
    ("(?:utm)?(?:eastings?|east)|utme|rechtswert|ostwert",
     "(?:utm)?(?:northings?|north)|utmn|hochwert|nordwert"),
    ("(?:decimal)?longitude|long?|lng|langengrad", "(?:decimal)?latitude|lat|breitengrad"),
    (f"(?:long?|longitude){_IN_PARTS}", f"(?:lat|latitude){_IN_PARTS}"),
    ("e", "n"),
]  # fmt: skip
_GEOGRAPHIC = _AXES[3:5]
MINUTES, SECONDS = "m|mm|mins?|minut(?:es?|en|os?)", "s|ss|se[ck]s?|seconds?|sekunden?|segundos?"

_NO_UNIT = ("-", "horizontal", "vertical", "right", "up", "x", "y")
_HEIGHT = "z|zcoord(?:inate)?|pointz|height|elevation|elev|altitude|alt|depth"
_AXIS_NAME = re.compile("|".join(name for pair in _AXES for name in pair) + f"|{_HEIGHT}")


class Heading(NamedTuple):
    """A heading as written, its name in lower case, and the remarks after it, such as a unit."""

    text: str
    name: str
    remarks: tuple[str, ...] = ()
    suffixed: bool = False


class Axes(NamedTuple):
    """The columns that hold east and north, their units, and a reference system if one is named."""

    columns: tuple[int, int]
    units: tuple[Unit | None, Unit | None]
    crs: str | None


def heading(text: str) -> Heading:
    """Take a heading such as ``X [km]``, ``x_km``, ``x/km`` or ``x in km`` apart."""
    text = text.strip("#' ")
    remarks = tuple(found.strip()[1:-1].strip() for found in BRACKETS.findall(text))
    name = " ".join(BRACKETS.sub("", text).casefold().split())
    for cut in re.finditer(r"[\s_/,.:-]+(?:in[\s_]+)?|(?=°)", name[:40]):
        stem, rest = name[: cut.start()], name[cut.end() :]
        of_axis = _AXIS_NAME.fullmatch(letters(stem)) and (unit(rest) or _direction(rest))
        if of_axis or (stem in ("mass", "capacity") and is_mass_unit(rest)):
            return Heading(text, stem, (rest, *remarks), True)
        if stem == "price" and (per := _PER_LENGTH.fullmatch(rest)) and unit(per[2]):
            return Heading(text, stem, (f"{per[1] or ''}/{per[2]}", *remarks), True)
    return Heading(text, name, remarks)


def unit(text: str) -> Unit | None:
    """The unit that a text names, in any usual spelling."""
    if text.strip("()[] ") in ("NM", "Nm"):
        text = "nmi"
    word = letters(re.sub(r"^\W*in\s+(?=\S)", "", text.replace("º", "°").replace("˚", "°")))
    return next((found for names, found in _UNITS.items() if re.fullmatch(names, word)), None)


def axis_columns(headings: list[Heading]) -> tuple[list[int], list[int]] | None:
    """The columns with the best names for east and for north, or None if there is no pair."""
    names = _axis_names(headings)
    if sum(map(bool, map(_AXIS_NAME.fullmatch, names))) < 2:
        return None
    for pair in _AXES:
        east, north = ([k for k, name in enumerate(names) if re.fullmatch(p, name)] for p in pair)
        if east and north:
            return _plainest(headings, east), _plainest(headings, north)
    return None


def is_axis(item: Heading) -> bool:
    """Whether the heading is that of a coordinate."""
    return bool(_AXIS_NAME.fullmatch(name := letters(item.name))) and not re.fullmatch(
        _HEIGHT, name
    )


def spare_degrees(headings: list[Heading]) -> list[int]:
    """The columns of longitudes and latitudes that stand beside a pair of plane coordinates."""
    first, names = axis_columns(headings), [letters(item.name) for item in headings]
    east, north = (
        [k for k, name in enumerate(names) if re.fullmatch("|".join(own), name)]
        for own in zip(*_GEOGRAPHIC, strict=True)
    )
    return east + north if first and east and north and first[0][0] not in east else []


def axes(headings: list[Heading]) -> Axes:
    """Where the coordinates are, and what their headings say about them."""
    if (pair_of_columns := axis_columns(headings)) is None:
        raise InputError("there is no column of geometries, and no pair such as x and y")
    east, north = (_single(headings, found) for found in pair_of_columns)
    directions = [{_direction(word) for word in _words(headings[k])} for k in (east, north)]
    if "north" in directions[0] and "east" in directions[1]:  # As surveyors name their axes.
        east, north = north, east
    pair = headings[east], headings[north]
    units, unread, codes = zip(*map(_read_remarks, pair), strict=True)
    if unread[0] != unread[1] or len({*codes} - {None}) > 1:
        raise InputError(
            f"the columns {pair[0].text!r} and {pair[1].text!r} may be in different units or "
            "systems: write both in one, or in known units such as m, km, ft or degrees"
        )
    if units[0] and units[1] and units[0].angle != units[1].angle:
        raise InputError(
            f"the column {pair[0].text!r} is in {units[0].name} but {pair[1].text!r} in "
            f"{units[1].name}: give two lengths, or a longitude and a latitude"
        )
    return Axes((east, north), (units[0], units[1]), codes[0] or codes[1])


def column(headings: list[Heading], wanted: str) -> int | None:
    """The column of this name, which may be given with or without its unit, in any letter case."""
    for matches in (
        lambda item: item.text == wanted,
        lambda item: bool(item.remarks) and item.text.casefold() == wanted.strip().casefold(),
        lambda item: item.name == " ".join(wanted.casefold().split()),
    ):
        if found := [k for k, item in enumerate(headings) if matches(item)]:
            return _single(headings, _plainest(headings, found))
    return None


def mass_unit(item: Heading) -> str:
    """The unit of a column of masses, in a form that can be compared. It may be empty."""
    return letters(" ".join(item.remarks))


def is_mass_unit(text: str) -> bool:
    """Whether a text is a unit that a mass may have, such as kW or t/h."""
    return bool(_MASS_UNIT.fullmatch(letters(text)))


def height_column(headings: list[Heading]) -> int | None:
    """The column of heights. One named z goes before the others."""
    found = [k for k, item in enumerate(headings) if re.fullmatch(_HEIGHT, letters(item.name))]
    return min(found, key=lambda k: headings[k].name != "z", default=None)


def _axis_names(headings: list[Heading]) -> list[str]:
    """The names in plain letters, but none for minutes and seconds that stand beside degrees."""
    names = [letters(item.name) for item in headings]
    parts = [
        bool(re.fullmatch(f"{MINUTES}|{SECONDS}", letters("".join(h.remarks)))) for h in headings
    ]
    whole = {
        name[:2]
        for name, h, part in zip(names, headings, parts, strict=True)
        if not part and is_axis(h)
    }
    beside = whole & {"lo", "la", "ln"}
    return [
        "" if part and name[:2] in beside else name for name, part in zip(names, parts, strict=True)
    ]


def _read_remarks(item: Heading) -> tuple[Unit | None, list[str], str | None]:
    """An axis's unit, the remarks that are not understood, and a system's code."""
    units, unread, code = [], [], None
    geographic = "|".join(itertools.chain(*_GEOGRAPHIC))
    for word in _words(item):
        if found := re.fullmatch(r"epsg[\s:]*(\d+)", word, re.IGNORECASE):
            code = f"EPSG:{found[1]}"
        elif known := unit(word):
            units.append(known)
        elif word.casefold() not in _NO_UNIT and not _direction(word):
            unread.append(word.casefold())
    if len(set(units)) > 1:
        raise InputError(f"the column {item.text!r} has two units: keep one")
    words = map(letters, (item.name, *_words(item)))
    if any(re.fullmatch(geographic, word) for word in words) or unread in (["wgs84"], ["wgs 84"]):
        units.append(DEGREE)
    return (units[0] if units else None), unread, code


def _words(item: Heading) -> list[str]:
    """The remarks, cut into words unless they are understood as they stand."""
    words = []
    for part in (part.strip() for remark in item.remarks for part in re.split("[,;]", remark)):
        whole = unit(part) or re.fullmatch(r"(epsg|wgs)[\s:]*\d+", part, re.IGNORECASE)
        pieces = [piece for piece in part.split() if piece.casefold() != "in"]
        words += [part] if whole else pieces
    return words


def _direction(word: str) -> str | None:
    for pair in _AXES[2:]:
        for direction, names in zip(("east", "north"), pair, strict=True):
            if re.fullmatch(names, letters(word)):
                return direction
    return None


def letters(text: str) -> str:
    """In lower case, without accents, spaces and punctuation."""
    return re.sub(r"[^\w°]|_", "", unicodedata.normalize("NFKD", text[:60]).casefold())


def _plainest(headings: list[Heading], found: list[int]) -> list[int]:
    return [k for k in found if not headings[k].suffixed] or found


def _single(headings: list[Heading], found: list[int]) -> int:
    if len(found) > 1:
        raise InputError(f"the column {headings[found[0]].name!r} appears twice")
    return found[0]
