"""Bringing the coordinates of several files into one plane, with one unit of length."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from liftedfem.io import reference
from liftedfem.io.reading.headers import METRE, Unit
from liftedfem.io.reference import WGS84, Move, could_be_degrees, is_geographic
from liftedfem.model.arrays import Floats
from liftedfem.model.errors import InputError

PLANE = "none"
"""In place of a reference system, this takes all coordinates as they stand."""

FAR = 100_000
"""In metres. What is further than this from a site can hardly be meant to lie at it."""

_TOLERATED_ERROR = 0.01
"""A file's own projection is kept unless it distorts a length by more than this share."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The points of one file, and what it says about them.

    Attributes:
        file: For messages.
        points: Rows (east, north).
        unit: The unit that a header states.
        crs: The reference system that the file states.
        geojson: Whether it is GeoJSON, which is in WGS 84 unless something says otherwise.
        layer: Whether it is from a GIS, and so can be expected to state its system.
        zone: The UTM zone that a column states. It says nothing of the datum.
        raster: Whether it is a raster, which any change of system would have to resample.
    """

    file: str
    points: Floats
    unit: Unit | None = None
    crs: str | None = None
    geojson: bool = False
    layer: bool = False
    zone: int | None = None
    raster: bool = False


def common_plane(
    terminals: list[Coordinates], others: list[Coordinates], crs: str | None
) -> tuple[str | None, list[Move], list[str]]:
    """The system to work in, the way there from each file, and notes on what was assumed.

    Args:
        terminals: The files with sources and sinks. Theirs is the first choice of system.
        others: The files with polygons.
        crs: The user's system for files that state none. If it is projected, it is worked in,
            unless a raster is in another fair projection.
    """
    files, notes = [*terminals, *others], list[str]()
    if crs == PLANE:
        return None, _in_one_unit(files, notes), notes
    systems = [_stated_system(file, crs) for file in files]
    silent = [f for f, s in zip(files, systems, strict=True) if not s and (f.geojson or f.layer)]
    # GeoJSON is also used for plane drawings, and beside plane terminals it is taken for one.
    if crs is None and not any(systems[: len(terminals)]):
        systems = [
            s if f.crs or not f.geojson else None for f, s in zip(files, systems, strict=True)
        ]
    if not any(systems):
        notes += [
            f"{file.file} names no reference system, so its coordinates are taken to be plane. "
            "--crs names their system."
            for file in silent
        ]
        _check_drawings(terminals, others, notes)
        _check_zones(files, [next((file.zone for file in files if file.zone), None)] * len(files))
        return None, _in_one_unit(files, notes), notes
    known = [
        system or _borrowed_system(file, files, systems, notes)
        for file, system in zip(files, systems, strict=True)
    ]
    _check_zones(files, [*map(reference.utm_zone, known)])
    files = [_in_units_of(system, file) for file, system in zip(files, known, strict=True)]

    def site(system: str) -> Floats:
        pairs = zip(files[: len(terminals)], known, strict=False)
        return np.vstack([_way(file, own, system)(file.points) for file, own in pairs])

    # The file with the most terminals has the first say.
    order = sorted(range(len(terminals)), key=lambda k: -len(files[k].points))
    choices = [*(known[k] for k in order), *known[len(terminals) :]]
    rasters = (own for file, own in zip(files, known, strict=True) if file.raster)
    target = next((own for own in rasters if _is_fair(own, site)), None)
    target = target or _working_system(choices, crs, site, notes)
    for file, system in zip(files, known, strict=True):
        if system != target and not any(reference.title(system) + " to" in note for note in notes):
            notes.append(
                f"Brought {file.file} from {reference.title(system)} to {reference.title(target)}."
            )
    if (size := reference.unit_size(target)) != 1:
        notes.append(f"Lengths are in the unit of {reference.title(target)}, {size:.7g} m.")
    moves = [_way(file, own, target) for file, own in zip(files, known, strict=True)]
    for k in range(len(terminals), len(files)):
        if not systems[k]:
            _check_near(files[k], known[k], moves[k], site(target), FAR / size)
    for k, own in enumerate(known):
        if own not in known[:k] and len(files[k].points):
            notes += reference.datum_notes(own, _way(files[k], own, own)(files[k].points[:1]))
    return target, moves, notes


def _check_zones(files: list[Coordinates], zones: list[int | None]) -> None:
    for file, zone in zip(files, zones, strict=True):
        if file.zone and file.zone != zone:
            raise InputError(
                f"{file.file} is in UTM zone {file.zone}, and other input is not: write the zones "
                "with their hemisphere, like '32 north'. If they are other zones, rename the column"
            )


def _check_near(file: Coordinates, system: str, move: Move, site: Floats, far: float) -> None:
    """Refuse ground whose system was only borrowed from other files, if that puts it far away."""
    if len(file.points) and (gap := box_gap(move(file.points), site)) > far:
        raise InputError(
            f"{file.file} names no reference system. In that of the other input, "
            f"{reference.title(system)}, it would lie {gap / far * FAR / 1000:,.0f} km from the "
            "terminals: name its system with --crs"
        )


def box_gap(points: Floats, site: Floats) -> float:
    """The larger of the two gaps, in x and in y, between the boxes round two sets of points."""
    return float(np.maximum(points.min(0) - site.max(0), site.min(0) - points.max(0)).max())


def _stated_system(file: Coordinates, crs: str | None) -> str | None:
    in_range = could_be_degrees(file.points)
    if file.zone and crs and reference.utm_zone(crs) == file.zone:
        return crs
    if file.crs and not (crs and not in_range and is_geographic(file.crs)):
        return file.crs
    if file.unit and file.unit.angle:
        return crs if crs and is_geographic(crs) else WGS84
    if file.geojson and in_range:
        return crs if crs and is_geographic(crs) else WGS84
    return crs


def _check_drawings(
    terminals: list[Coordinates], others: list[Coordinates], notes: list[str]
) -> None:
    site = np.vstack([file.points for file in terminals])
    for file in others:
        if file.geojson and len(file.points) and could_be_degrees(file.points):
            apart = box_gap(file.points, site) > np.ptp(site, axis=0).max()
            if apart and not could_be_degrees(site):
                raise InputError(
                    f"{file.file} is in longitudes and latitudes, but the terminals' reference "
                    "system is unknown: name it with --crs"
                )
            notes.append(
                f"Took {file.file} to be in the terminals' plane coordinates. If all are "
                f"longitudes and latitudes, pass --crs {WGS84}."
            )


def _borrowed_system(
    file: Coordinates, files: list[Coordinates], systems: list[str | None], notes: list[str]
) -> str:
    """For a file that states no system, that of the others, if its numbers look like theirs."""
    stated = {system: other for other, system in zip(files, systems, strict=True) if system}
    degrees = could_be_degrees(file.points) and file.unit is None
    alike = [s for s, other in stated.items() if could_be_degrees(other.points) == degrees]
    if len(alike) != 1:
        system, other = next(iter(stated.items()))
        raise InputError(
            f"{other.file} is in {reference.title(system)}, but the reference system of "
            f"{file.file} is unknown: name it with --crs"
        )
    notes.append(f"Took {file.file} to be in {reference.title(alike[0])}, like the other input.")
    return alike[0]


def _in_units_of(system: str, file: Coordinates) -> Coordinates:
    """The same coordinates, with the size of their unit as a multiple of the system's unit."""
    if file.unit is None:
        return file
    ratio = reference.unit_ratio(file.unit, system, file.file)
    return replace(file, unit=file.unit._replace(size=ratio))


def _way(file: Coordinates, source: str, target: str) -> Move:
    move, scale = reference.mover(source, target), file.unit.size if file.unit else 1.0
    return move if scale == 1 else partial(_scaled, move, scale)


def _scaled(move: Move, scale: float, points: Floats) -> Floats:
    return move(points * scale)


def _is_fair(system: str, site: Callable[[str], Floats]) -> bool:
    """Whether this is a projection that keeps the lengths at the site."""
    if is_geographic(system):
        return False
    return reference.length_error(system, site(system)) <= _TOLERATED_ERROR


def _working_system(
    choices: list[str], crs: str | None, site: Callable[[str], Floats], notes: list[str]
) -> str:
    """The user's projection, or a file's that keeps lengths, or else a new one."""
    if crs and not is_geographic(crs):
        if (error := reference.length_error(crs, site(crs))) > _TOLERATED_ERROR:
            notes.append(
                f"Lengths are those of {reference.title(crs)}, which differ from those on the "
                f"Earth by up to {100 * error:.3g} % here."
            )
        return crs
    for system in dict.fromkeys(choices):
        if not is_geographic(system):
            if (error := reference.length_error(system, site(system))) <= _TOLERATED_ERROR:
                return system
            notes.append(
                f"{reference.title(system)} distorts lengths by up to {100 * error:.3g} % here. To "
                "work in it all the same, name it with --crs."
            )
    target, note = reference.metric_system(choices[0], site(choices[0]))
    notes.append(note)
    return target


def _in_one_unit(files: list[Coordinates], notes: list[str]) -> list[Move]:
    units = {file.unit: file for file in files if file.unit}
    silent = [file for file in files if not file.unit]
    named = " and ".join(f"{file.file} is in {unit.name}" for unit, file in units.items())
    if len(units) <= 1:
        if units and silent:
            notes.append(f"Took {silent[0].file} to be in the same unit, since {named}.")
        return [reference.unmoved] * len(files)
    if silent or any(unit.angle for unit in units):
        raise InputError(f"{named}: give all files in one unit, or a length unit in each header")
    notes.append(f"Converted the coordinates to metres, since {named}.")
    return [partial(np.multiply, (file.unit or METRE).size) for file in files]
