"""Orbit files: TLE, and OMM as CSV, JSON or XML. Each record becomes an SGP4 model."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from defusedxml import ElementTree
from sgp4.api import WGS72, Satrec

from stenv.optimizers.support.errors import InputError
from stenv.optimizers.support.text import FilePath, key_name, parse_json, read_text
from stenv.readers.delimited import find_header, parse_number, read_rows
from stenv.readers.times import AmbiguousDateError, parse_time

MAX_RECORDS = 200_000

# The elements of OMM's keywords, with their ranges: revolutions a day, degrees, and pure numbers.
_ELEMENTS = {
    "mean_motion": (0.01, 20),
    "eccentricity": (0, 0.999999),
    "inclination": (0, 180),
    "ra_of_asc_node": (-360, 360),
    "arg_of_pericenter": (-360, 360),
    "mean_anomaly": (-360, 360),
    "bstar": (-1e3, 1e3),
}
_REQUIRED = {name: (name,) for name in ("epoch", *_ELEMENTS)}
_OPTIONAL = {name: (name,) for name in ("norad_cat_id", "ref_frame", "time_system")}
_SGP4_EPOCH_S = datetime(1949, 12, 31, tzinfo=UTC).timestamp()

_FIRST_LINE = re.compile(
    r"1 +(?P<id>[A-Z]?\d{1,5})[A-Z]? .*?(?<!\S)(?P<year>\d\d)(?P<day>[ \d]{3}\.\d{8}) +\S+ +\S+ +"
    r"(?P<mantissa>[+-]?\d{5})(?P<exponent>[+ -]\d) .*",
    re.ASCII,
)
_SECOND_LINE = re.compile(
    r"2 +(?P<id>[A-Z]?\d{1,5}) +(?P<inclination>\S+) +(?P<ra_of_asc_node>\S+) +(?P<e>\d{7}) +"
    r"(?P<arg_of_pericenter>\S+) +(?P<mean_anomaly>\S+) +(?P<mean_motion>\d\d?\.\d{8}).*",
    re.ASCII,
)
_TLE_START = re.compile(r"[12] +[A-Z]?\d{1,5}[A-Z]? ", re.ASCII)
_TLE_SHAPE = re.compile(r"^[ \t]*[12] +[A-Z]?\d{1,5}[A-Z]? .{40}", re.MULTILINE | re.IGNORECASE)
_ZERO_FRACTION = re.compile(r"[.,]0*$")
_CHECK_VALUES = bytes(int(chr(c)) if chr(c) in "0123456789" else c == ord("-") for c in range(256))

Fields = Mapping[str, Any]
Entry = tuple[str, Fields | InputError]
"""Where a record is in its file, and its fields or what is wrong with it."""


class Orbit(NamedTuple):
    """One usable record."""

    identity: str  # the catalogue number, or the elements themselves where there is none
    epoch_s: float
    model: Any  # sgp4's Satrec


def read_orbits(path: FilePath) -> tuple[list[Orbit], list[str]]:
    """A file's usable records, and a line on each broken one."""
    orbits, broken = [], []
    for count, (where, fields) in enumerate(_entries(path, read_text(path))):
        if count == MAX_RECORDS:
            raise InputError(f"{path}: over the limit of {MAX_RECORDS:,} records; use a subset.")
        try:
            if isinstance(fields, InputError):
                raise fields
            orbits.append(_orbit(fields))
        except InputError as error:
            if isinstance(
                error, AmbiguousDateError
            ):  # skipping would keep just the dates after the 12th
                raise InputError(f"{path}, {where}: {error}") from None
            broken.append(f"{where}: {error}")
    if not orbits:
        cause = f"the first is at {broken[0]}" if broken else "it must be TLE, or OMM."
        raise InputError(f"{path}: no usable orbit records; {cause}")
    return orbits, broken


def _entries(path: FilePath, text: str) -> Iterator[Entry]:
    start = text.lstrip()
    if start.startswith("<"):
        return _xml(path, start)
    if re.match(r'[\[{]\s*[\[{\]}"]', start) or '"EPOCH":' in text[:20_000]:
        return _json(path, text)
    if find_header(text, {"epoch": ("epoch",)}) and not _TLE_SHAPE.search(text[:20_000]):
        rows = read_rows(path, text, _REQUIRED, _OPTIONAL)
        return ((f"line {line}", row) for line, row in rows)
    return _tle(text)


def _json(path: FilePath, text: str) -> Iterator[Entry]:
    document = parse_json(path, text)
    for index, record in enumerate(document if isinstance(document, list) else [document], 1):
        wrong = InputError("not an object of OMM keywords.")
        yield f"record {index}", record if isinstance(record, dict) else wrong


def _xml(path: FilePath, text: str) -> Iterator[Entry]:
    try:
        # The text is decoded already, whatever encoding the declaration names.
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text), forbid_dtd=True)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path}: not valid OMM XML ({error}); download it again.") from None

    def tag(element: Any) -> str:
        return key_name(element.tag.rpartition("}")[2])

    count, waiting = 0, [root]
    while waiting:
        element = waiting.pop()
        if tag(element) == "segment":
            count += 1
            yield f"record {count}", {tag(leaf): leaf.text for leaf in element.iter() if leaf.text}
        else:
            waiting.extend(reversed(element))


def _tle(text: str) -> Iterator[Entry]:
    """Pairs of element lines. Any other line is a name or a title, and is not needed."""
    first: tuple[int, str] | None = None
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw[:200].strip().upper().replace("\t", " ")
        if not _TLE_START.match(line):
            continue
        if line[0] == "2" and first:
            yield f"line {first[0]}", _tle_fields(first[1], line)
        elif first or line[0] == "2":
            yield f"line {first[0] if first else number}", InputError("its other line is missing.")
        first = (number, line) if line[0] == "1" else None
    if first:
        yield f"line {first[0]}", InputError("its other line is missing.")


def _tle_fields(first: str, second: str) -> Fields | InputError:
    one, two = _FIRST_LINE.fullmatch(first), _SECOND_LINE.fullmatch(second)
    if not one or not two:
        return InputError("not in the TLE format.")
    if one["id"].lstrip("0") != two["id"].lstrip("0"):
        return InputError("its two lines are of different satellites.")
    for line in (first[:69], second[:69]):
        # Some catalogues leave the checksum out, which shows as a line of exactly 68 columns.
        total = sum(line[:-1].encode(errors="replace").translate(_CHECK_VALUES))
        if len(line) != 68 and line[-1] != str(total % 10):
            return InputError("a line fails its checksum.")
    year = int(one["year"]) + (2000 if int(one["year"]) < 57 else 1900)
    day = float(one["day"].replace(" ", "0"))
    return two.groupdict() | {
        "norad_cat_id": two["id"],
        "epoch": datetime(year, 1, 1, tzinfo=UTC) + timedelta(days=day - 1),
        "eccentricity": int(two["e"]) / 1e7,
        "bstar": int(one["mantissa"]) * 10.0 ** (int(one["exponent"]) - 5),
    }


def _orbit(fields: Fields) -> Orbit:
    for name in _REQUIRED:
        if name not in fields:
            raise InputError(f"{name.upper()} is missing.")
    for name, expected in (("ref_frame", "TEME"), ("time_system", "UTC")):
        if str(fields.get(name) or expected).strip().upper() != expected:
            raise InputError(f"{name.upper()} is {fields[name]!r:.20}; SGP4 needs {expected}.")
    values = []
    for name, (low, high) in _ELEMENTS.items():
        values.append(parse_number(name.upper(), fields[name]))
        if not low <= values[-1] <= high:
            raise InputError(f"{name.upper()} is {values[-1]:g}; it must be from {low} to {high}.")
    epoch_s = parse_time(fields["epoch"]).timestamp()
    motion, eccentricity, *angles, bstar = values
    inclination, node, pericentre, anomaly = map(math.radians, angles)
    model, days = Satrec(), (epoch_s - _SGP4_EPOCH_S) / 86_400
    shape = (eccentricity, pericentre, inclination, anomaly, motion * 2 * math.pi / 1440, node)
    model.sgp4init(WGS72, "i", 0, days, bstar, 0.0, 0.0, *shape)  # SGP4 ignores the two rates
    return Orbit(_identity(fields.get("norad_cat_id")) or repr((epoch_s, *values)), epoch_s, model)


def _identity(number: object) -> str:
    """One spelling of a catalogue number, since it finds duplicates and orders the satellites."""
    text = unicodedata.normalize("NFKC", str(number or "")).strip().removeprefix("'").upper()
    return _ZERO_FRACTION.sub("", text).lstrip("0")
