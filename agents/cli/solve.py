"""`evaluate.py solve`."""

import contextlib
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tyro

from stenv.agents.cli.shell import parse
from stenv.agents.methods.custom import describe
from stenv.agents.methods.resolution import checked, finish, resolve_all
from stenv.agents.methods.situation import Options, Situation
from stenv.optimizers.files import load_problem, solution_json
from stenv.optimizers.problem import Solution, check_targets
from stenv.optimizers.support.errors import InputError, SolverError


@dataclass(frozen=True, kw_only=True)
class Solve(Options):
    """Solve problem files, and print each audited solution as one line of JSON."""

    files: tyro.conf.Positional[tuple[Path, ...]]
    """Problem files; docs/problems.md describes the format."""
    method: str | None = None
    """A built-in name, a training folder (its lowest seed) or module:object."""
    targets: str | None = None
    """Instead of a method, a node for each user, as in 0,3,2; the node count means not served."""
    best_of: int = 1
    """Let a trained agent keep the cheapest of this many passes."""
    seed: int = 0
    """For methods that draw random numbers."""


def solve_files(argv: list[str]) -> int:
    """Solve each file in turn. A bad file is named, and does not stop the others."""
    args = parse(Solve, argv, "solve")
    if not args.files:
        raise InputError("no problem file is named; give at least one.")
    if (args.method is None) == (args.targets is None):
        raise InputError("give either --method NAME or --targets 0,3,2,...")
    if args.seed < 0:
        raise InputError(f"seed is {args.seed}; it must be 0 or more.")
    errors: dict[str, None] = {}
    for path in args.files:
        try:
            with contextlib.redirect_stdout(sys.stderr):  # a method's prints are not results
                solution = _solve(path, args)
            print(solution_json(solution), flush=True)
        except InputError as error:
            if str(error) not in errors:
                print(f"error: {error}", file=sys.stderr)
            errors[str(error)] = None
    return 2 if errors else 0


def _solve(path: Path, args: Solve) -> Solution:
    problem = load_problem(path)
    situation = Situation(problem, np.random.default_rng(args.seed), None, args)
    if args.targets is not None:
        words = re.findall(r"[^\s,\[\]]+", args.targets)
        numbers = [int(word) if re.fullmatch(r"-?\d{1,9}", word) else word for word in words]
        try:
            targets = check_targets(numbers, (problem.users,), problem.nodes)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return checked(situation, finish(situation, targets))
    (method,) = resolve_all([args.method], (problem.users, problem.nodes, False), args.best_of)
    if method.notes:
        print(f"{method.name}: {method.notes}.", file=sys.stderr)
    try:
        return method.solve(situation)
    except SolverError:
        raise
    except Exception as error:
        raise InputError(f"{path}: method {method.name} failed: {describe(error)}.") from None
