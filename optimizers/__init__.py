"""One slot as mathematics: problems, solutions, the audit and the solvers.

The names in `__all__` are public. Each loads on first use, so that stepping an environment
pays for none of the solvers that it does not call.
"""

from typing import TYPE_CHECKING

from stenv.optimizers.audit import Audit, audit
from stenv.optimizers.errors import InputError, SolverError
from stenv.optimizers.files import load_problem, load_solution, save_problem, save_solution
from stenv.optimizers.lazy import lazy_names
from stenv.optimizers.problem import Problem, Solution

if TYPE_CHECKING:
    from stenv.optimizers.alternating import algorithm1, algorithm1_printed
    from stenv.optimizers.baselines import acr, ftp, zfbf
    from stenv.optimizers.heuristics import (
        first_fit,
        greedy,
        masked_random,
        random_offloading,
        search,
    )
    from stenv.optimizers.inner import solve
    from stenv.optimizers.optimum import optimal
    from stenv.optimizers.swarm import hco

__all__ = [
    "Audit",
    "InputError",
    "Problem",
    "Solution",
    "SolverError",
    "acr",
    "algorithm1",
    "algorithm1_printed",
    "audit",
    "first_fit",
    "ftp",
    "greedy",
    "hco",
    "load_problem",
    "load_solution",
    "masked_random",
    "optimal",
    "random_offloading",
    "save_problem",
    "save_solution",
    "search",
    "solve",
    "zfbf",
]

__getattr__ = lazy_names(
    __name__,
    {
        "alternating": "algorithm1 algorithm1_printed",
        "baselines": "acr ftp zfbf",
        "heuristics": "first_fit greedy masked_random random_offloading search",
        "inner": "solve",
        "optimum": "optimal",
        "swarm": "hco",
    },
)
