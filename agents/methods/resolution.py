"""From a method's name to something that decides."""

import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from stenv.agents.methods.custom import Imported, adapt, own_modules
from stenv.agents.methods.registry import BUILT_IN
from stenv.agents.methods.situation import Decide, Options, Situation
from stenv.optimizers.audit import audit
from stenv.optimizers.inner import InnerSolver, solve
from stenv.optimizers.problem import Problem, Solution
from stenv.optimizers.support.errors import InputError, unknown_name
from stenv.outlook import Outlook

SHIPPED = Path(__file__).parents[1] / "shipped"
SHIPPED_NAMES = ("ppo", "dqn")
MAX_BEST_OF = 4096

MethodsLike = Iterable[Any] | Mapping[str, Any]


@dataclass(frozen=True)
class Method:
    """A named way of deciding. A training folder has a variant for each of its seeds."""

    name: str
    variants: Mapping[int | None, Decide]  # by training seed; None where there is none
    fingerprint: str  # changes when the code or the weights do
    notes: str = ""  # warm start and best-of-n, which results must always state
    custom: bool = field(default=False, kw_only=True)

    def solve(self, situation: Situation) -> Solution:
        """The first variant's solution, with the audit's totals."""
        solution = checked(
            situation, finish(situation, next(iter(self.variants.values()))(situation))
        )
        return replace(solution, lower_bound=None, history=()) if self.custom else solution


@dataclass(frozen=True)
class _Named:
    """A built-in method that can be pickled."""

    name: str

    def __call__(self, situation: Situation) -> Any:
        return BUILT_IN[self.name](situation)


def resolve_all(
    methods: MethodsLike, size: tuple[int, int, bool], best_of: int = 1
) -> list[Method]:
    """Methods for a system of `size`: users, nodes, and whether its slots are coupled.

    Each is a name or an object. A mapping gives the names to show.
    """
    if isinstance(methods, str | os.PathLike):
        methods = [methods]
    pairs = methods.items() if isinstance(methods, Mapping) else ((None, m) for m in methods)
    found = [_resolve(label, method, size, best_of) for label, method in pairs]
    names = [method.name for method in found]
    if not names:
        raise InputError("no method is named; give at least one.")
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two methods are named {name!r}; drop one, or write LABEL=METHOD.")
    return found


def decide(
    method: Any,
    problem: Problem,
    outlook: Outlook | None = None,
    *,
    seed: int = 0,
    inner_solver: InnerSolver = "fast",
) -> Solution:
    """One audited solution by any method that `evaluate` takes.

    A training folder is read at each call, and its lowest seed decides.
    """
    (found,) = resolve_all([method], (problem.users, problem.nodes, outlook is not None))
    situation = Situation(problem, np.random.default_rng(seed), outlook, Options(inner_solver))
    return found.solve(situation)


def finish(situation: Situation, answer: Any) -> Solution:
    """A method's answer as a solution: targets go through the inner solver."""
    if isinstance(answer, Solution):
        return answer
    return solve(situation.problem, answer, situation.options.inner_solver)


def checked(situation: Situation, solution: Solution) -> Solution:
    """A solution, which must be feasible, with the audit's totals in place of its own."""
    verdict = audit(situation.problem, solution)
    if verdict.violations:
        more = f", and {len(verdict.violations) - 1} more" if len(verdict.violations) > 1 else ""
        raise InputError(f"its solution fails the audit: {verdict.violations[0].rstrip('.')}{more}")
    return replace(solution, energy_j=verdict.energy_j, missed=verdict.missed, cost=verdict.cost)


def _resolve(label: str | None, method: Any, size: tuple[int, int, bool], best_of: int) -> Method:
    if not isinstance(method, str | os.PathLike):
        inner = getattr(method, "act", method)
        name = label or getattr(inner, "__name__", type(inner).__name__)
        # Nothing tells whether an object in memory is the one an interrupted run had.
        return Method(name, {None: adapt(method, name)}, os.urandom(8).hex(), custom=True)
    spec = os.fspath(method)
    if label is None and "=" in spec and not os.path.exists(spec):
        label, spec = spec.rsplit("=", 1)
    name = label or spec
    if spec in BUILT_IN:
        return Method(name, {None: _Named(spec)}, spec)
    if (suffix := re.fullmatch(r"(.+)@(\d+)", spec)) and not os.path.exists(spec):
        spec, best_of = suffix[1], int(suffix[2])
    if spec in SHIPPED_NAMES:
        own = SHIPPED / f"{spec}-orbit"
        return _trained(name, own if size[2] and own.exists() else SHIPPED / spec, size, best_of)
    if os.path.isdir(spec):
        return _trained(name, Path(spec), size, best_of)
    if ":" in spec:
        imported = Imported(spec)
        imported.method  # noqa: B018  (a wrong name should fail now, not on the first slot)
        sources = b"".join(path.read_bytes() for _, path in own_modules())
        return Method(name, {None: imported}, _digest(spec.encode() + sources), custom=True)
    if spec in BUILT_IN:
        raise InputError(f"{spec} is not a trained agent, so it has no best-of-n; drop the @.")
    error = unknown_name("method", spec, [*BUILT_IN, *SHIPPED_NAMES])
    raise InputError(f"{error} Or give a training folder, or module:object.")


def _trained(name: str, folder: Path, size: tuple[int, int, bool], best_of: int) -> Method:
    from stenv.agents.learning.agent import Agent
    from stenv.agents.learning.folder import BEST, open_runs

    if not 1 <= best_of <= MAX_BEST_OF:
        raise InputError(f"best-of is {best_of}; it must be from 1 to {MAX_BEST_OF}.")
    runs = open_runs(folder)
    agents = {run.seed: Agent(run, best_of) for run in runs}
    for agent in agents.values():
        agent.check(*size)
    experts = sorted({run.settings.imitate for run in runs if run.settings.imitate})
    notes = [f"warm start from {' and '.join(experts)}" if experts else "reward only"]
    notes.append(f"best of {best_of}" if best_of > 1 else "one pass")
    if len(runs) > 1:
        notes.append(f"{len(runs)} seeds")
    if size[2] and not runs[0].settings.scenarios[0].coupled:
        notes.append("blind to batteries")
    weights = b"".join((run.path / BEST).read_bytes() for run in runs)
    return Method(name, dict(agents.items()), f"{_digest(weights)}@{best_of}", ", ".join(notes))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
