"""Users' own methods: functions of the problem, and policies on observations."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from stenv.agents.methods.situation import Decide, Situation
from stenv.optimizers.problem import check_targets
from stenv.optimizers.support.errors import InputError
from stenv.optimizers.support.importing import describe as describe
from stenv.optimizers.support.importing import import_object, is_own
from stenv.outlook import Rollout

_OBSERVATION_NAMES = ("observation", "observations", "obs")
_MASK_NAMES = ("mask", "masks", "action_mask", "action_masks")


def _call(function: Callable[..., Any], first: Any, **offered: Any) -> Any:
    """Call with `first`, and with those of `offered` that the function has a parameter for."""
    wanted = list(inspect.signature(function).parameters)[1:]
    return function(first, **{name: offered[name] for name in wanted if name in offered})


@dataclass(frozen=True)
class Policy:
    """A method that acts on observations, as it would in an environment.

    `act` is a function of the observation, or a model with Stable-Baselines3's `predict`. It
    also gets `mask` (or `action_masks`), `layout` and `rng` if it has such parameters. With
    `sequential` it plays `SatOffloadSequential-v0`, otherwise `SatOffload-v0`.
    """

    act: Any
    sequential: bool = False

    def __call__(self, situation: Situation) -> Any:
        """Targets for the situation's problem."""
        problem = situation.problem
        rollout = Rollout(problem, situation.outlook, self.sequential)

        def act() -> Any:
            offered: dict[str, Any] = dict.fromkeys(_MASK_NAMES, rollout.masks[0].copy())
            offered |= {"layout": rollout.layout, "rng": situation.rng, "deterministic": True}
            function = getattr(self.act, "predict", self.act)
            answer = _call(function, rollout.observations[0].copy(), **offered)
            return answer[0] if function is not self.act and isinstance(answer, tuple) else answer

        if not self.sequential:
            return act()
        for _ in range(problem.users):
            rollout.play(check_targets(act(), (), problem.nodes).reshape(1))
        return np.array(rollout.targets[0])


@dataclass(frozen=True)
class _OfProblem:
    function: Callable[..., Any]

    def __call__(self, s: Situation) -> Any:
        offered = {"rng": s.rng, "outlook": s.outlook, "inner_solver": s.options.inner_solver}
        return _call(self.function, s.problem, **offered)


def adapt(method: Any, name: str) -> Decide:
    """A user's object behind the common interface. A class is made without arguments."""
    try:
        method = method() if inspect.isclass(method) else method
        if isinstance(method, Policy):
            return method
        if hasattr(method, "predict"):
            return Policy(method, isinstance(getattr(method, "action_space", None), Discrete))
        first = list(inspect.signature(method).parameters)[:1]
    except Exception as error:
        raise InputError(f"{name} cannot be used as a method: {describe(error)}.") from None
    if not first:
        raise InputError(f"{name} takes no argument; it must take the problem or an observation.")
    return Policy(method) if first[0] in _OBSERVATION_NAMES else _OfProblem(method)


@dataclass(frozen=True)
class Imported:
    """The method at `module:object`. It travels by name, so it need not be picklable."""

    spec: str

    def __call__(self, situation: Situation) -> Any:
        """Decide by the imported method."""
        return self.method(situation)

    @cached_property
    def method(self) -> Decide:
        """The object behind the common interface."""
        return adapt(import_object(self.spec), self.spec)

    def __getstate__(self) -> dict[str, str]:
        return {"spec": self.spec}


def own_modules() -> list[tuple[str, Path]]:
    """The imported modules that are the user's rather than installed: (relative name, path)."""
    found = []
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and not name.startswith("__") and is_own(name, Path(file)):
            ending = "/__init__.py" if Path(file).name == "__init__.py" else ".py"
            found.append((name.replace(".", "/") + ending, Path(file)))
    return sorted(found)
