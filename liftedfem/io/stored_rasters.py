"""A problem's raster as a compressed file beside result.json, which holds its digest."""

from pathlib import Path
from typing import Any
from zipfile import BadZipFile
from zlib import error as BadData

import numpy as np

from liftedfem.model.errors import InputError
from liftedfem.verify.ground.raster import RASTER_FILE, RASTER_FORMAT, digest, with_raster
from liftedfem.verify.ground.triangles import TRIANGLE_KEYS
from liftedfem.verify.reading import Rejected


def store_raster(problem: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Write the raster of a problem's document, if any. Returns the document with its digest."""
    if "weight" not in problem:
        return problem
    stated = dict(problem["weight"])
    arrays = {key: stated.pop(key) for key in TRIANGLE_KEYS if key in stated}
    short = {key: _short(array) for key, array in arrays.items()}
    np.savez_compressed(folder / RASTER_FILE, format=RASTER_FORMAT, **short)
    return problem | {"weight": stated | {"sha256": digest(*arrays.values())}}


def _short(array: np.ndarray) -> Any:
    """The array with four bytes to a number, if that loses nothing."""
    short = array.astype(np.float32 if array.dtype.kind == "f" else np.int32)
    return short if (short == array).all() else array


def stored_raster(problem: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The reverse of `store_raster`."""
    try:
        return with_raster(problem, folder)
    except Rejected as error:
        raise InputError(str(error)) from None
    except (BadData, BadZipFile, EOFError, NotImplementedError, OSError, ValueError) as error:
        raise InputError(f"{RASTER_FILE} is damaged: {error!s:.200}") from None
