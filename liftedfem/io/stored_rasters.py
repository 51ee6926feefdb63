"""A problem's raster as a compressed file beside result.json, which holds its digest."""

from pathlib import Path
from typing import Any
from zipfile import BadZipFile
from zlib import error as BadData

import numpy as np

from liftedfem.model.errors import InputError
from liftedfem.verify.ground.raster import RASTER_FILE, digest, with_raster
from liftedfem.verify.reading import Rejected


def store_raster(problem: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Write the raster of a problem's document, if any. Returns the document with its digest."""
    if "weight" not in problem:
        return problem
    stated = dict(problem["weight"])
    values = stated.pop("values")
    single = values.astype(np.float32)
    np.savez_compressed(folder / RASTER_FILE, values=single if (single == values).all() else values)
    return problem | {"weight": stated | {"sha256": digest(values)}}


def stored_raster(problem: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The reverse of `store_raster`."""
    try:
        return with_raster(problem, folder)
    except Rejected as error:
        raise InputError(str(error)) from None
    except (BadData, BadZipFile, EOFError, NotImplementedError, OSError, ValueError) as error:
        raise InputError(f"{RASTER_FILE} is damaged: {error!s:.200}") from None
