"""The one interface behind every method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stenv.optimizers.inner import InnerSolver
from stenv.optimizers.paper.offloading import Offloading
from stenv.optimizers.problem import Problem, Solution
from stenv.outlook import Outlook


@dataclass(frozen=True)
class Options:
    """Settings that methods may read."""

    inner_solver: InnerSolver = "fast"
    """`fast` (compiled closed forms) or `sdr` (the paper's programmes on cvxpy)."""
    offloading: Offloading = "auto"
    """Step 3 of `algorithm1`."""
    time_limit: float = 10.0
    """Seconds that `optimal` may spend on a slot."""


@dataclass(frozen=True)
class Situation:
    """All that a method may know when it decides a slot."""

    problem: Problem
    rng: np.random.Generator
    outlook: Outlook | None = None
    options: Options = Options()


Decide = Callable[[Situation], ArrayLike | Solution]
"""Targets go through admission and the inner solver. A `Solution` is audited as it is."""
