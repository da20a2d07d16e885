"""Delimited text as spreadsheets and people write it."""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence

from stenv.optimizers.support.errors import InputError
from stenv.optimizers.support.text import FilePath, key_name

Columns = Mapping[str, Sequence[str]]
"""For each wanted column, the names that it may have in a header."""

HEADER_WITHIN_LINES = 100
_DELIMITERS = ",;\t| "
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)


def parse_number(name: str, value: object) -> float:
    """A finite number, with a decimal point or a decimal comma."""
    # Nearly all numbers are plain, and an orbit file has a hundred thousand.
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    text = str(value)
    if len(text) <= 100 and text.isascii() and text.replace(".", "", 1).isdigit():
        return float(text)
    text = text.translate(_FULL_WIDTH).strip().removeprefix("'")
    if len(text) > 100 or not _NUMBER.fullmatch(text):
        raise InputError(f"{name} is {text!r:.40}; it must be a finite number.")
    number = float(text.replace(",", "."))
    if not math.isfinite(number):
        raise InputError(f"{name} is {text}; it must be a finite number.")
    return number


def column_name(cell: str) -> str:
    """A header cell by `key_name`, less comment marks, quotes and a unit of degrees."""
    name = key_name(cell.strip().strip("#\"'"))
    return re.sub(r"_?[(\[]?(deg|degrees|dd|°|wgs_?84)[)\]]?$", "", name)


def find_header(text: str, required: Columns) -> tuple[int, str] | None:
    """The index of the first line that names every required column, and its delimiter."""
    for index, line in enumerate(text.split("\n", HEADER_WITHIN_LINES)[:HEADER_WITHIN_LINES]):
        for delimiter in _DELIMITERS:
            names = {column_name(cell[:100]) for cell in line[:100_000].split(delimiter)}
            if all(names.intersection(options) for options in required.values()):
                return index, delimiter
    return None


def read_rows(
    path: FilePath, text: str, required: Columns, optional: Columns | None = None
) -> Iterator[tuple[int, dict[str, str] | InputError]]:
    """Each data row's line number, with its wanted cells or with what is wrong with the row."""
    header = find_header(text, required)
    if header is None:
        wanted = " and ".join(f"{name} ({', '.join(names)})" for name, names in required.items())
        raise InputError(f"{path}: no header line names the columns {wanted}; add one.")
    skipped, delimiter = header
    body = io.StringIO(text.split("\n", skipped)[-1])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        names = [column_name(cell[:100]) for cell in next(reader)]
        places = _places(f"{path}, line {skipped + 1}", names, required, optional or {})
        while names and not names[-1]:
            names.pop()
        start = reader.line_num + 1
        for row in reader:
            line, start = skipped + start, reader.line_num + 1
            cells = [cell.strip() for cell in row]
            if any(cell.count("\n") > 1 and cell.count(delimiter) >= len(names) for cell in row):
                raise InputError(f"{path}, line {line}: a quote is never closed; close it.")
            if not any(cells) or (cells[0].startswith("#") and len(cells) < len(names)):
                continue
            if [column_name(cell[:100]) for cell in cells[:1]] == names[:1] and all(
                column_name(cell[:100]) == name for cell, name in zip(cells, names, strict=False)
            ):
                continue  # files joined end to end repeat their header
            if any(cells[len(names) :]) or len(cells) <= max(places.values()):
                yield (
                    line,
                    InputError(
                        f"{len(cells)} cells under a header of {len(names)}; mend it, and quote "
                        f"any cell that holds {delimiter!r}."
                    ),
                )
            else:
                yield line, {name: cells[place] for name, place in places.items()}
    except csv.Error as error:
        raise InputError(f"{path}, line {skipped + reader.line_num}: {error}.") from None


def _places(where: str, names: list[str], required: Columns, optional: Columns) -> dict[str, int]:
    places = {}
    for column, options in {**required, **optional}.items():
        found = [place for place, name in enumerate(names) if name in options]
        if len(found) > 1 or (not found and column in required):
            raise InputError(f"{where}: {len(found)} columns could be the {column}; keep one.")
        if found:
            places[column] = found[0]
    return places
