"""One seed's training folder. docs/agents.md describes the format."""

import csv
import hashlib
import io
import json
import platform
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

import stenv
from stenv.agents.learning.settings import Settings
from stenv.optimizers.support.errors import InputError
from stenv.optimizers.support.text import parse_json, read_text, write_atomically

FORMAT, VERSION = "stenv-run", 1
RUN, METRICS, CURVE = "run.json", "metrics.csv", "learning_curve.png"
BEST, LAST = "best.safetensors", "last.safetensors"
FILES = (RUN, BEST, METRICS, CURVE, LAST)
"""In the order of writing: `LAST` is what a run resumes from, so it commits a checkpoint."""

_LIBRARIES = ("gymnasium", "numba", "numpy", "sb3-contrib", "stable-baselines3", "torch")
_RECORD = "stenv.record"

Tensors = dict[str, NDArray[Any]]
Row = dict[str, float]


@dataclass(frozen=True)
class Run:
    """A folder, and the settings and seed that it holds."""

    path: Path
    settings: Settings
    seed: int

    def create(self, command: str) -> None:
        """Write the description, which comes before any weights."""
        versions = {"stenv": stenv.__version__, "python": platform.python_version()}
        document = {
            "format": FORMAT,
            "version": VERSION,
            "command": command,
            "seed": self.seed,
            "settings": self.settings.model_dump(mode="json"),
            "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        }
        write_atomically(self.path / RUN, json.dumps(document, indent=2) + "\n")

    def save(self, name: str, tensors: Tensors, **facts: float) -> None:
        """Write tensors with some numbers about them, and a checksum."""
        record = {"format": FORMAT, "algo": self.settings.algo, "sha256": _checksum(tensors)}
        encoded = np.frombuffer(json.dumps(record | facts).encode(), np.uint8)
        write_atomically(self.path / name, safetensors.numpy.save(tensors | {_RECORD: encoded}))

    def load(self, name: str) -> tuple[Tensors, dict[str, Any]]:
        """What `save` wrote. Nothing in the file is ever run as code."""
        path, remedy = self.path / name, "restore it from a copy, or train again."
        try:
            tensors = safetensors.numpy.load(path.read_bytes())
        except OSError as error:
            raise InputError(
                f"{path}: cannot be read ({error.strerror}); if training stopped early, "
                "continue it with --resume."
            ) from None
        except Exception as error:  # the library's errors share no narrower base
            reason = f"truncated, or not a safetensors file ({error})"
            raise InputError(f"{path}: {reason}; {remedy}") from None
        try:
            record = json.loads(tensors.pop(_RECORD).tobytes())
            ours = (record["format"], record["algo"]) == (FORMAT, self.settings.algo)
        except (KeyError, ValueError, TypeError):
            ours = False
        if not ours:
            raise InputError(f"{path}: not weights of stenv's {self.settings.algo}; {remedy}")
        if record.get("sha256") != _checksum(tensors):
            raise InputError(f"{path}: damaged, its checksum does not match; {remedy}")
        return tensors, record

    def metrics(self) -> list[Row]:
        """A row for each checkpoint so far."""
        path = self.path / METRICS
        if not path.exists():
            return []
        try:
            rows = csv.DictReader(io.StringIO(read_text(path)))
            return [
                {"steps": float(row["steps"])} | {k: float(v) for k, v in row.items() if v}
                for row in rows
            ]
        except (ValueError, TypeError, KeyError, csv.Error):
            raise InputError(f"{path}: not the table that training wrote; restore it.") from None

    def save_metrics(self, rows: list[Row]) -> None:
        """Replace the table."""
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows({name: f"{value:.12g}" for name, value in row.items()} for row in rows)
        write_atomically(self.path / METRICS, text.getvalue().replace("\r\n", "\n"))


def foreign_weights(file: Path) -> InputError:
    """The error for tensors that do not fit the network."""
    return InputError(
        f"{file}: these weights are not of the network that run.json describes; restore "
        "the folder, or train again."
    )


def open_run(path: Path) -> Run:
    """The run in one seed's folder."""
    file = path / RUN
    document = parse_json(file, read_text(file))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{file}: not written by stenv's training; name a folder from train.py.")
    if document.get("version") != VERSION:
        raise InputError(
            f"{file}: format version {document.get('version')!r} is not one this stenv reads "
            f"({VERSION}); upgrade stenv."
        )
    try:
        return Run(path, Settings(**document["settings"]), int(document["seed"]))
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{file}: its settings are damaged: {error}") from None


def open_runs(path: Path) -> list[Run]:
    """The runs of a training folder, or of one seed's folder within it."""
    files = [path / RUN] if (path / RUN).exists() else path.glob(f"seed-*/{RUN}")
    runs = sorted((open_run(file.parent) for file in files), key=lambda run: run.seed)
    if not runs:
        raise InputError(f"{path}: no {RUN} here; name a folder that train.py wrote.")
    return runs


def _checksum(tensors: Tensors) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].tobytes())
    return digest.hexdigest()
