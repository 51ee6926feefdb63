"""Problems and costs as JSON or TOML documents, in both directions."""

import json
from collections.abc import Collection
from typing import Any

from liftedfem.io.text import suggestion
from liftedfem.model.catalogue import Catalogue
from liftedfem.model.costs import Branched, Cost, Steiner, Tabulated, UrbanPlanning
from liftedfem.model.errors import InputError
from liftedfem.model.merging import LINE_COLUMNS, POINT_COLUMNS
from liftedfem.model.problem import Problem
from liftedfem.model.statement import statement
from liftedfem.runtime.formats import check_format

MAX_NESTING = 32

_KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "branched": (Branched, ("alpha",)),
    "urban": (UrbanPlanning, ("a", "b")),
    "steiner": (Steiner, ()),
    "table": (Tabulated, ("masses", "values")),
    "catalogue": (Catalogue, ("capacities", "prices", "names")),
}
_MEASURES = {
    "sources": POINT_COLUMNS,
    "sinks": POINT_COLUMNS,
    "line_sources": LINE_COLUMNS,
    "line_sinks": LINE_COLUMNS,
}
_ROWS = {**_MEASURES, "points": ("x", "y"), "domain": ("x", "y")}
_GROUND_KEYS = ("obstacles", "clearance", "regions", "weight", "streets")
_OTHER_KEYS = (*_GROUND_KEYS, "supply", "revenues", "crs", "attributes")


def parse(text: str, language: str) -> dict[str, Any]:
    """The content of a "JSON" or "TOML" document."""
    too_deep = InputError(f"the nesting is deeper than the limit of {MAX_NESTING} levels")
    try:
        if language == "JSON":
            document = json.loads(text, object_pairs_hook=_without_repeats)
        else:
            import tomllib

            document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"not valid {language}: {error}") from None
    if not isinstance(document, dict):
        raise InputError("the document must be an object with keys, such as 'sources' and 'sinks'")
    nested: list[Any] = [document]
    for _ in range(MAX_NESTING):
        contents = (item.values() if isinstance(item, dict) else item for item in nested)
        nested = [item for items in contents for item in items if isinstance(item, dict | list)]
    if nested:
        raise too_deep
    return document


def problem_from(document: dict[str, Any], cost: Cost | None = None) -> Problem:
    """The problem that a document states. `cost` overrides the document's."""
    _check_keys(document, ["cost", *_ROWS, *_OTHER_KEYS, "names", "format"], "")
    check_format(document.get("format", 1), "the problem")
    given = {key: value for key, value in document.items() if value is not None}
    fields: dict[str, Any] = {
        key: _rows(given[key], key, _ROWS[key]) for key in _ROWS if key in given
    }
    fields |= {key: given[key] for key in _OTHER_KEYS if key in given}
    _check_polygons(given)
    _check_streets(given.get("streets"))
    if "names" in given:
        names = fields["names"] = given["names"]
        if not isinstance(names, list) or not all(type(name) in (str, int) for name in names):
            raise InputError("names must be a list of texts")
    if cost is None and "cost" in given:
        cost = _cost_from(given["cost"])

    measures = fields.keys() & _MEASURES.keys()
    if "points" in fields:
        if measures or "revenues" in fields or not isinstance(cost, Steiner | None):
            raise InputError("'points' is for the Steiner cost, in place of 'sources' and 'sinks'")
        return Problem.steiner(**fields)
    for side in ("sources", "sinks"):
        if not measures & {side, f"line_{side}"}:
            raise InputError(f"the key {side!r} is missing")
    if cost is None:
        raise InputError("the key 'cost' is missing: add it, or pass --cost, such as branched:0.5")
    return Problem(cost=cost, **fields)


def problem_document(problem: Problem, cost: Cost) -> dict[str, Any]:
    """What `problem_from` reads, with a cost that can be stored in place of the problem's."""
    kind, keys = next((kind, keys) for kind, (cls, keys) in _KINDS.items() if type(cost) is cls)
    stated = {"kind": kind} | {key: getattr(cost, key) for key in keys}
    return {"cost": stated} | statement(problem)


def can_store(cost: Cost) -> bool:
    """Whether a document can hold the cost as it is."""
    return any(type(cost) is cls for cls, _ in _KINDS.values())


def cost_from_spec(spec: str) -> Cost:
    """A cost from its short form: ``branched:0.5``, ``urban:5,0.1`` or ``steiner``."""
    kind, _, rest = (part.strip() for part in spec.lower().partition(":"))
    kinds = [name for name in _KINDS if name not in ("table", "catalogue")]
    if kind not in kinds:
        raise InputError(f"unknown cost {kind!r:.40}: {suggestion(kind, kinds)}")
    cls, keys = _KINDS[kind]
    try:
        values = dict(zip(keys, map(float, rest.split(",") if rest else []), strict=True))
    except ValueError:
        raise InputError(
            f"cannot read the cost {spec!r:.40}: write it like branched:0.5, urban:5,0.1 or "
            "steiner, with decimal points"
        ) from None
    return cls(**values)


def _cost_from(document: Any) -> Cost:
    if not isinstance(document, dict):
        raise InputError('the cost must be an object such as {"kind": "branched", "alpha": 0.5}')
    _check_keys(document, ["kind", *(key for _, keys in _KINDS.values() for key in keys)], "cost: ")
    if "kind" not in document:
        raise InputError(f"cost: the key 'kind' is missing: {suggestion('', _KINDS)}")
    kind = str(document["kind"]).strip().lower()
    if kind not in _KINDS:
        raise InputError(f"cost: unknown kind {kind!r:.40}: {suggestion(kind, _KINDS)}")
    cls, keys = _KINDS[kind]
    _check_keys(document, ["kind", *keys], f"cost of kind {kind}: ")
    for key in (key for key in keys if key != "names"):
        if key not in document:
            raise InputError(f"cost of kind {kind}: the key {key!r} is missing")
        if cls in (Tabulated, Catalogue) and not _are_numbers(document[key]):
            raise InputError(f"cost of kind {kind}: {key} must be a list of numbers")
    return cls(*(document.get(key) for key in keys))


def _check_keys(document: dict[str, Any], known: Collection[str], where: str) -> None:
    for key in document:
        if key not in known:
            # In TOML, every key below the line [cost] belongs to the cost.
            misplaced = where.startswith("cost") and (key in _ROWS or key in _OTHER_KEYS)
            advice = "move it out of, or above, the cost" if misplaced else suggestion(key, known)
            raise InputError(f"{where}unknown key {key!r:.40}: {advice}")


def _check_polygons(document: dict[str, Any]) -> None:
    """Refuse texts and truth values among corners, which numpy would take for numbers."""
    for key in ("obstacles", "regions"):
        if not isinstance(document.get(key, []), list):
            raise InputError(f"{key} must be a list")
    for number, polygon in enumerate(document.get("obstacles", []), start=1):
        if polygon and _are_numbers(polygon):
            raise InputError("obstacles must be a list of polygons: put a single one in a list too")
        _rows(polygon, f"obstacle {number}", ("x", "y"))
    for number, region in enumerate(document.get("regions", []), start=1):
        if isinstance(region, dict):
            _check_keys(region, ["polygon", "weight"], f"region {number}: ")
            _rows(region.get("polygon", []), f"region {number}", ("x", "y"))


def _check_streets(streets: Any) -> None:
    """Refuse texts and truth values among the rows of a street plan."""
    if streets is None:
        return
    if not isinstance(streets, dict):
        raise InputError("streets must be an object with the keys 'points' and 'edges'")
    _rows(streets.get("points", []), "the streets' points", ("x", "y"))
    _rows(streets.get("existing") or [], "the existing pipes", ("edge", "capacity"))
    edges = streets.get("edges", [])
    for number, row in enumerate(edges if isinstance(edges, list) else [edges], start=1):
        if not _are_numbers(row) or len(row) not in (2, 3):
            raise InputError(
                f"the streets' edges, row {number}: expected the numbers [i, j] or [i, j, length], "
                f"not {row!r:.60}"
            )


def _rows(rows: Any, key: str, columns: tuple[str, ...]) -> list[list[float]]:
    form = f"[{', '.join(columns)}]"
    if not isinstance(rows, list):
        raise InputError(f"{key} must be a list of rows {form}")
    for number, row in enumerate(rows, start=1):
        if not _are_numbers(row) or len(row) != len(columns):
            raise InputError(f"{key}, row {number}: expected the numbers {form}, not {row!r:.60}")
    return rows


def _are_numbers(items: Any) -> bool:
    return isinstance(items, list) and all(
        type(item) is float or (type(item) is int and item.bit_length() < 1000) for item in items
    )


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise ValueError(f"the key {key!r:.40} appears twice")
        document[key] = value
    return document
