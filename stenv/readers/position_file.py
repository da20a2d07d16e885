"""Site and user files: tables of latitude and longitude."""

import re
import warnings

import numpy as np

from stenv.optimizers.support.arrays import Floats
from stenv.optimizers.support.errors import InputError
from stenv.optimizers.support.text import FilePath, read_text
from stenv.readers.delimited import parse_number, read_rows

MAX_POSITION_FILE_BYTES = 64 * 2**20
COLUMNS = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "lng", "long")}
_RANGES = {"latitude": (-90, 90, "ns"), "longitude": (-180, 360, "ew")}


def load_positions(path: FilePath) -> Floats:
    """Degrees of latitude and longitude, (points, 2). Rows with neither are skipped, counted."""
    points, blank = [], []
    for line, row in read_rows(path, read_text(path, MAX_POSITION_FILE_BYTES), COLUMNS):
        try:
            if isinstance(row, InputError):
                raise row
            if any(row.values()):
                points.append([_degrees(name, row[name]) for name in COLUMNS])
            else:
                blank.append(line)
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    if not points:
        raise InputError(f"{path}: no positions under the header; add some rows.")
    if blank:
        message = f"{path}: skipped {len(blank)} rows without a position, from line {blank[0]}."
        warnings.warn(message, stacklevel=2)
    return np.array(points)


def _degrees(name: str, cell: str) -> float:
    """Decimal degrees, signed or with a compass letter, as in `37.8° S`."""
    low, high, letters = _RANGES[name]
    marked = re.fullmatch(rf"([\d.,]+) ?°? ?([{letters}])", cell, re.IGNORECASE)
    value = parse_number(name, marked[1] if marked else cell.removesuffix("°"))
    if marked and marked[2].lower() == letters[1]:
        value = -value
    if not low <= value <= high:
        raise InputError(
            f"{name} is {cell}; it must be from {low} to {high} degrees. Are the columns swapped?"
        )
    return value
