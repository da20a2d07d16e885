"""Problems and solutions as JSON. docs/problems.md describes the formats."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stenv.optimizers.problem import NODE_RANGES, USER_RANGES, Problem, Solution, check_targets
from stenv.optimizers.support.arrays import Complexes
from stenv.optimizers.support.errors import InputError, unknown_name
from stenv.optimizers.support.limits import check_size
from stenv.optimizers.support.text import (
    FilePath,
    key_name,
    parse_json,
    read_text,
    write_atomically,
)

FORMAT = "stenv-problem"
VERSION = 1

_COUNTS = ("ground_users", "space_users", "base_stations", "satellites")
_BANDS = ("ground", "satellite", "optical")
_ARRAYS = ("reachable", "fixed_delay_s", "ground_channel", "satellite_channel", "optical_gain")
_SECTIONS = ("format", "version", "counts", "users", "nodes", "bandwidth_hz", *_ARRAYS)
_SOLUTION_KEYS = ("target", "power_w", "cpu_hz", "beamformer", "energy_j", "missed", "cost")
_ANY = -1
"""In a shape: the antennas, which the counts do not give."""


def load_problem(path: FilePath) -> Problem:
    """Read a problem file, also as MATLAB's `jsonencode` writes it."""
    document = parse_json(path, read_text(path))
    try:
        return _problem(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save_problem(problem: Problem, path: FilePath) -> None:
    """Write a problem file that loads back exactly."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "counts": {name: getattr(problem, name) for name in _COUNTS},
        "users": {name: _plain(getattr(problem, name)) for name in USER_RANGES},
        "nodes": {name: _plain(getattr(problem, name)) for name in NODE_RANGES},
        "bandwidth_hz": {band: getattr(problem, f"{band}_bandwidth_hz") for band in _BANDS},
        **{name: _plain(getattr(problem, name)) for name in _ARRAYS},
    }
    write_atomically(path, json.dumps(document) + "\n")


def solution_json(solution: Solution) -> str:
    """A solution as one line of JSON."""
    document = {name: _plain(getattr(solution, name)) for name in _SOLUTION_KEYS}
    if solution.lower_bound is not None:
        document["lower_bound"] = solution.lower_bound
    if solution.history:
        document["history"] = list(solution.history)
    return json.dumps(document, allow_nan=False)


def save_solution(solution: Solution, path: FilePath) -> None:
    """Write a solution file."""
    write_atomically(path, solution_json(solution) + "\n")


def load_solution(path: FilePath) -> Solution:
    """Read a solution file. Only `audit` can tell whether it suits a problem."""
    document = parse_json(path, read_text(path))
    try:
        fields = _section("the file", document, _SOLUTION_KEYS, ("lower_bound", "history"))
        target = _array("target", fields["target"], (_ANY,))
        if not isinstance(fields["beamformer"], list):
            raise InputError("beamformer must be a list with an entry for each ground user.")
        bound = fields.get("lower_bound")
        return Solution(
            check_targets(target, target.shape, 2**31),
            _array("power_w", fields["power_w"], target.shape),
            _array("cpu_hz", fields["cpu_hz"], target.shape),
            tuple(_complex("beamformer", beam, (_ANY,)) for beam in fields["beamformer"]),
            float(_array("energy_j", fields["energy_j"], ())),
            _count("missed", fields["missed"]),
            float(_array("cost", fields["cost"], ())),
            None if bound is None else float(_array("lower_bound", bound, ())),
            tuple(_array("history", fields.get("history", []), (_ANY,)).tolist()),
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    array = np.asarray(value)
    return (np.stack([array.real, array.imag], -1) if np.iscomplexobj(array) else array).tolist()


def _problem(document: Any) -> Problem:
    if not isinstance(document, dict) or key_name(str(document.get("format"))) != key_name(FORMAT):
        raise InputError(f'not a problem file: it needs "format": "{FORMAT}".')
    if _count("version", document.get("version")) != VERSION:
        raise InputError(
            f"version {document['version']} is not one this stenv reads ({VERSION}); upgrade stenv."
        )
    _section("the file", document, _SECTIONS)
    counts = _section("counts", document["counts"], _COUNTS)
    ground, space, stations, satellites = (_count(name, counts[name]) for name in _COUNTS)
    users, nodes = ground + space, stations + satellites
    check_size(users, nodes, 1)
    values: dict[str, Any] = {}
    for section, names, count in (("users", USER_RANGES, users), ("nodes", NODE_RANGES, nodes)):
        fields = _section(section, document[section], names)
        values |= {name: _array(name, fields[name], (count,)) for name in names}
    for band, value in _section("bandwidth_hz", document["bandwidth_hz"], _BANDS).items():
        values[f"{band}_bandwidth_hz"] = _array(f"bandwidth_hz.{band}", value, ())
    for name in ("reachable", "fixed_delay_s"):
        values[name] = _array(name, document[name], (users, nodes))
    for name, count in (("ground_channel", stations), ("satellite_channel", satellites)):
        values[name] = _complex(name, document[name], (ground, count, _ANY))
    values["optical_gain"] = _array("optical_gain", document["optical_gain"], (space, satellites))
    return Problem(**values)


def _section(
    name: str, value: Any, required: Iterable[str], optional: Iterable[str] = ()
) -> dict[str, Any]:
    required = list(required)
    if not isinstance(value, dict):
        raise InputError(f"{name} must be an object with the keys {', '.join(required)}.")
    for key in value:
        if key not in (*required, *optional):
            raise unknown_name("key", key, (*required, *optional))
    for key in required:
        if key not in value:
            raise InputError(f"{name} lacks the key {key!r}; add it.")
    return value


def _count(name: str, value: Any) -> int:
    if type(value) not in (int, float) or not 0 <= value < 2**63 or value % 1:
        raise InputError(f"{name} is {value!r:.40}; it must be a whole number, 0 or more.")
    return int(value)


def _array(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """`value` in `shape`. Axes of length one may be missing, and any empty array may be `[]`."""
    cells = np.array(value, dtype=object)
    kinds = set(map(type, cells.flat))
    if list in kinds:
        raise InputError(f"{name} has rows of different lengths; make it rectangular.")
    if not kinds <= ({int, float, bool} if name == "reachable" else {int, float}):
        wrong = next(cell for cell in cells.flat if type(cell) not in (int, float))
        shown = "null (as NaN and Inf are often written)" if wrong is None else f"{wrong!r:.40}"
        raise InputError(f"{name} holds {shown}; it must hold finite numbers only.")
    try:
        array = cells.astype(np.float64)
    except OverflowError:
        array = np.array(np.inf)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or an infinity; it must hold finite numbers only.")
    known = int(np.prod([size for size in shape if size != _ANY]))
    full = tuple((array.size // known if known else 1) if size == _ANY else size for size in shape)
    if array.size == 0 and 0 in full:
        return array.reshape(full)
    if [size for size in array.shape if size != 1] != [size for size in full if size != 1]:
        wanted = "".join("[antennas]" if size == _ANY else f"[{size}]" for size in shape)
        found = "".join(f"[{size}]" for size in array.shape)
        raise InputError(
            f"{name} has shape {found or 'of one number'}; "
            f"the counts call for {wanted or 'one number'}."
        )
    return array.reshape(full)


def _complex(name: str, value: Any, shape: tuple[int, ...]) -> Complexes:
    pairs = _array(name, value, (*shape, 2))
    return np.asarray(pairs[..., 0] + 1j * pairs[..., 1], dtype=np.complex128)
