"""Finished trials, kept on disk as they arrive so that a killed evaluation can go on."""

import json
from pathlib import Path

from stenv.agents.comparison.trial import Record

NAME = "journal.jsonl"


class Journal:
    """A line of JSON for each trial. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._path = None if folder is None else folder / NAME

    def read(self) -> dict[str, Record]:
        """The trials finished so far, by id. A line that a kill cut short is passed over."""
        records = {}
        if self._path is None:
            return {}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._path.touch()  # find out now, not an hour on, that the folder cannot be written
        for line in self._path.read_bytes().split(b"\n"):
            try:
                record = json.loads(line)
                records[record["id"]] = record
            except (ValueError, KeyError, TypeError):
                continue
        return records

    def add(self, record: Record) -> None:
        """Keep a trial, unless it failed: the user may mend the cause."""
        if self._path is not None and "error" not in record:
            with self._path.open("a") as file:
                file.write("\n" + json.dumps(record))

    def close(self, used: set[str]) -> None:
        """Forget the trials `used`, whose results are written; another command's are kept."""
        if self._path is not None:
            others = [record for name, record in self.read().items() if name not in used]
            self._path.unlink()
            for record in others:
                self.add(record)
