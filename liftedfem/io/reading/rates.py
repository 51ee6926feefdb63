"""The units of capacities and prices, and their conversion to those of a site."""

import re
from typing import NamedTuple

from liftedfem.io import reference
from liftedfem.io.reading import headers
from liftedfem.io.reading.table import Table
from liftedfem.model.catalogue import Catalogue
from liftedfem.model.costs import Cost
from liftedfem.model.errors import InputError

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
"""Before W, Wh or VA, a small m is taken for mega: nobody plans a network in milliwatts."""
_AMOUNTS = {
    **{p + name: (name, size) for p, size in _PREFIXES.items() for name in ("w", "wh", "va")},
    "g": ("kg", 1e-3),
    "kg": ("kg", 1.0),
    "t": ("kg", 1e3),
    "l": ("l", 1.0),
    "m3": ("l", 1e3),
}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "a": 31_536_000, "yr": 31_536_000}
_RATE = re.compile(rf"({'|'.join(_AMOUNTS)})(?:th|el)?(?:(?:per)?({'|'.join(_SECONDS)}))?")
_PER = re.compile(r"\s*(?:/|\b(?:per|pro|je)\b)\s*")
_CURRENCIES = {"€": "eur", "euros?": "eur", r"(us)?\$": "usd", "£": "gbp"}
_MONEY = re.compile(r"eur|usd|gbp|chf|dkk|sek|nok|pln|czk")


class SiteUnits(NamedTuple):
    """What the input says of a site's units. A text is empty where it says nothing.

    Attributes:
        mass, revenue: As their headings state them.
        crs: The system of the problem's plane.
        length: The unit of a plane without a system.
    """

    mass: str = ""
    revenue: str = ""
    crs: str | None = None
    length: headers.Unit | None = None

    def converted(self, cost: Cost) -> Cost:
        """The cost in these units, if it is a price list that states its own."""
        if not isinstance(cost, Catalogue) or not any(cost.units):
            return cost
        notes = list(cost.notes)
        capacities = cost.capacities * self.per_capacity(cost.units[0], "the price list", notes)
        other = Catalogue(
            capacities, cost.prices * self._per_price(cost.units[1], notes), cost.names
        )
        other.notes = notes
        return other

    def per_capacity(self, unit: str, what: str, notes: list[str]) -> float:
        """The mass that a capacity of 1 in this unit holds. A note says what was done."""
        if not unit or headers.letters(unit) == headers.letters(self.mass):
            return 1.0
        own, wanted = _rate(unit), _rate(self.mass)
        if own and wanted and own[0] == wanted[0]:
            notes.append(f"Converted the capacities of {what} from {unit} to {self.mass}.")
            return own[1] / wanted[1]
        if self.mass and (own or headers.is_mass_unit(unit)):
            raise InputError(
                f"the capacities of {what} are in {unit}, but the masses in {self.mass}: write "
                "both in one unit"
            )
        notes.append(f"Took the masses and the capacities of {what} ({unit}) to be in one unit.")
        return 1.0

    def _per_price(self, unit: str, notes: list[str]) -> float:
        """What a price of 1 in this unit is per unit of the plane's length."""
        money, *per = _PER.split(unit)
        paid, earned = _currency(money), _currency(self.revenue)
        if paid != earned and _MONEY.search(paid) and _MONEY.search(earned):
            raise InputError(
                f"the prices are in {unit}, but the revenues in {self.revenue}: state the revenues "
                f"as present values in {money}"
            )
        if not per:
            return 1.0
        found = re.fullmatch(r"([1-9]0*)?\s*(\D+)", per[0]) if len(per) == 1 else None
        if not found or not (length := headers.unit(found[2])) or length.angle:
            notes.append(f"Took the prices ({unit}) to be per unit of the coordinates.")
            return 1.0
        metres = int(found[1] or 1) * length.size
        plane = reference.unit_size(self.crs) if self.crs else self.length and self.length.size
        if plane is None and metres != 1:
            raise InputError(
                f"the prices are in {unit}, but the coordinates' unit is unknown: name it, as in "
                "'x [m]' or by a reference system, or give prices per unit without one"
            )
        if plane is None:
            notes.append(f"Took the coordinates to be in metres, as the prices are in {unit}.")
        elif plane != metres:
            notes.append(f"Converted the prices from {unit} to prices per {plane:.7g} m.")
        return (plane or 1.0) / metres


def column_unit(table: Table, column: int | None) -> str:
    """The unit in a column's heading, as in ``heat [kW]`` or ``heat_kW``. It may be empty."""
    if column is None:
        return ""
    item = table.headings[column]
    units = [text for text in item.remarks if _rate(text) or _PER.search(text)] or item.remarks
    suffix = re.search(r"[\s_]([kmg](?:wh?|va)(?:[/_]a)?)$", item.text, re.IGNORECASE)
    return suffix[1] if suffix and not units else " ".join(units)


def mass_unit(table: Table, column: int | None) -> str:
    """Likewise for masses or capacities, whose unit may also fill a column such as `unit`."""
    stated = (cells[0].text for cells in table.unit_cells() if _rate(cells[0].text))
    return column_unit(table, column) or ("" if column is None else str(next(stated, "")))


def price_unit(table: Table, column: int) -> str:
    """Likewise for prices, where such a column may say ``EUR/km`` or only ``km``."""
    texts = {str(cell.text) for cells in table.unit_cells() for cell in cells}
    stated = sorted(text for text in texts if headers.unit(_PER.split(text)[-1]))
    if len(stated) > 1:
        raise InputError(f"the prices differ in their unit ({', '.join(stated):.80}): use one")
    own = column_unit(table, column)
    if not stated or _PER.search(own):
        return own
    return stated[0] if _PER.search(stated[0]) else f"{own}/{stated[0]}"


def _rate(unit: str) -> tuple[tuple[str, bool], float] | None:
    """What a unit measures and whether per time, and its size. None if it is not known."""
    if not (found := _RATE.fullmatch(headers.letters(unit))):
        return None
    kind, size = _AMOUNTS[found[1]]
    return (kind, bool(found[2])), size / _SECONDS[found[2] or "s"]


def _currency(text: str) -> str:
    text = text.casefold()
    for sign, code in _CURRENCIES.items():
        text = re.sub(sign, code, text)
    return headers.letters(text)
