"""Real satellites, propagated by SGP4."""

import statistics
import warnings
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
from sgp4.api import SatrecArray

from stenv.optimizers.support.arrays import Floats, Ints
from stenv.optimizers.support.errors import InputError
from stenv.optimizers.support.text import FilePath
from stenv.readers.orbit_file import Orbit, read_orbits

STALE_DAYS = 14
"""SGP4's error grows by kilometres a day, and more for satellites that manoeuvre."""
_POSIX_JULIAN_DAY = 2_440_587.5


@dataclass(frozen=True, eq=False)
class Catalogue:
    """A `Constellation` of SGP4 models."""

    models: list[Any]
    epoch_s: float

    @property
    def size(self) -> int:
        """The number of satellites."""
        return len(self.models)

    def states(self, satellites: Ints, times_s: Floats) -> tuple[Floats, Floats]:
        """TEME positions (m) and velocities (m/s), each (satellites, times, 3); NaN if decayed."""
        if not len(satellites):
            return np.zeros((0, len(times_s), 3)), np.zeros((0, len(times_s), 3))
        days, seconds = np.divmod(times_s, 86_400)
        models = SatrecArray([self.models[index] for index in satellites.tolist()])
        errors, kilometres, speeds = models.sgp4(days + _POSIX_JULIAN_DAY, seconds / 86_400)
        kilometres[errors != 0] = np.nan
        return kilometres * 1000, speeds * 1000


def load_catalogue(path: FilePath, start: datetime | None = None, span_s: float = 0.0) -> Catalogue:
    """An orbit file's satellites, to be used from `start` (or the median epoch) for `span_s`.

    Broken, duplicated and decayed records are skipped, with one warning that counts them. Of a
    satellite's several records, the one nearest `start` is kept, or else the newest.
    """
    orbits, broken = read_orbits(path)
    wanted_s = start.timestamp() if start else max(orbit.epoch_s for orbit in orbits)
    kept: dict[str, Orbit] = {}
    for orbit in orbits:
        rival = kept.setdefault(orbit.identity, orbit)
        if abs(orbit.epoch_s - wanted_s) < abs(rival.epoch_s - wanted_s):
            kept[orbit.identity] = orbit
    # A satellite's place in the list seeds its battery, so the file's order must not set it.
    distinct = [kept[name] for name in sorted(kept, key=lambda name: (len(name), name))]
    epoch_s = float(round(statistics.median(orbit.epoch_s for orbit in distinct)))
    start_s = wanted_s if start else epoch_s
    everyone = Catalogue([orbit.model for orbit in distinct], epoch_s)
    flying = np.isfinite(everyone.states(np.arange(everyone.size), np.array([start_s]))[0][:, 0, 0])
    median = f"{datetime.fromtimestamp(epoch_s, UTC):%Y-%m-%d}"
    if not flying.any():
        raise InputError(
            f"{path}: every satellite has decayed by start_time; set it near {median}."
        )
    skipped = {
        "broken": len(broken),
        "duplicated": len(orbits) - len(distinct),
        "decayed": int((~flying).sum()),
    }
    if any(skipped.values()):
        counts = ", ".join(f"{count} {kind}" for kind, count in skipped.items() if count)
        total, example = len(orbits) + len(broken), f" First at {broken[0]}" if broken else ""
        message = f"{path}: skipped {sum(skipped.values())} of {total} records ({counts}).{example}"
        warnings.warn(message, stacklevel=2)
    days = max(abs(start_s - epoch_s), abs(start_s + span_s - epoch_s)) / 86_400
    if days > STALE_DAYS:
        warnings.warn(
            f"{path}: episodes lie up to {days:.0f} days from the median epoch ({median}), so "
            "positions are unreliable; move start_time, or use a file of that date.",
            stacklevel=2,
        )
    return Catalogue(
        [m for m, alive in zip(everyone.models, flying, strict=True) if alive], epoch_s
    )
