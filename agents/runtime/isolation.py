"""Keeping a run and its caller apart: global random generators, and warnings."""

import contextlib
import random
import sys
import warnings
from collections.abc import Iterator

import numpy as np

_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)


@contextlib.contextmanager
def own_generators() -> Iterator[None]:
    """Give the caller's global generators back as they were, and use NumPy's default errors."""
    torch = sys.modules.get("torch")
    python, numpy = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    tensors = torch.default_generator.get_state() if torch else None
    try:
        with np.errstate(all="warn", under="ignore"):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
        if torch:
            torch.default_generator.set_state(tensors)
        elif torch := sys.modules.get("torch"):  # imported meanwhile: leave it as if unseeded
            torch.default_generator.seed()


def seed_generators(seed: int) -> None:
    """Seed Python's, NumPy's and torch's global generators, which users' code may draw from."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)


class Warnings:
    """The distinct warnings of a run, in order. Past `MOST`, they are only counted."""

    MOST = 30

    def __init__(self) -> None:
        self.kept: dict[str, type[Warning]] = {}
        self.dropped = 0
        self._told = 0

    def add(self, text: str, category: type[Warning] = UserWarning) -> None:
        """Keep one."""
        if text in self.kept or len(self.kept) < self.MOST:
            self.kept.setdefault(text, category)
        else:
            self.dropped += 1

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        """Keep those that are raised inside, whatever the caller's filters are, and show none."""

        def keep(message: Warning | str, category: type[Warning], *_: object) -> None:
            if not issubclass(category, _FOR_DEVELOPERS):
                self.add(" ".join(str(message).split()), category)

        with warnings.catch_warnings():
            warnings.simplefilter("always")
            warnings.showwarning = keep  # type: ignore[assignment]
            yield

    def tell(self) -> None:
        """Raise to the caller those that it has not been told of."""
        fresh, self._told = list(self.kept.items())[self._told :], len(self.kept)
        for text, category in fresh:
            warnings.warn(text, category, stacklevel=3)

    @property
    def texts(self) -> list[str]:
        """All of them, for the record."""
        return [*self.kept, *[f"and {self.dropped:,} more warnings."] * bool(self.dropped)]
