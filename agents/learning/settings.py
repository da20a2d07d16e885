"""What a training run is asked to do."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from stenv.optimizers.inner import InnerSolver
from stenv.optimizers.support.errors import InputError, unknown_name
from stenv.scenario import Scenario

Algo = Literal["ppo", "dqn", "ppo-flat"]
Expert = Literal["algorithm1", "search", "optimal", "lyapunov"]
Positive = Annotated[int, Field(ge=1)]


class Settings(BaseModel):
    """Everything but the seed that determines a run's weights. `train.py --help` explains each."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    algo: Algo = "ppo"
    scenarios: Annotated[tuple[Scenario, ...], Field(min_length=1)]
    steps: Annotated[int, Field(ge=0)]
    inner_solver: InnerSolver = "fast"
    envs: Annotated[int, Field(ge=1, le=65_536)]
    width: Annotated[int, Field(ge=1, le=4096)] = 64
    imitate: Expert | None = None
    imitation_slots: Positive = 10_000
    checkpoint_every: Positive
    validation_slots: Positive
    hyperparameters: dict[str, float | int] = {}

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            first = error.errors()[0]
            reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it must")
            where = f"{first['loc'][0]} is {first['input']!r:.60}: " if first["loc"] else ""
            raise InputError(f"{where}{reason.rstrip('.')}.") from None

    @property
    def env_id(self) -> str:
        """The environment that the algorithm learns on."""
        return "SatOffload-v0" if self.algo == "ppo-flat" else "SatOffloadSequential-v0"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({(s.users, s.nodes, s.coupled) for s in self.scenarios}) > 1:
            raise ValueError(
                "scenarios trained on together must have the same numbers of users and nodes, "
                "and all or none must have batteries or handover"
            )
        if not self.steps and not self.imitate:
            raise ValueError("steps is 0 and no expert is imitated, so nothing would be learnt")
        return self


def changed(values: Mapping[str, float], changes: Mapping[str, Any]) -> dict[str, float]:
    """Hyperparameters with some changed, each within the range that its name allows."""
    result = dict(values)
    for name, value in changes.items():
        if name not in values:
            raise unknown_name("hyperparameter", name, values)
        whole = isinstance(values[name], int)
        low = (2 if name == "batch_size" else 1) if whole else 0
        high = 1 if name in ("gamma", "gae_lambda") or "exploration" in name else math.inf
        if not isinstance(value, int | float) or not low <= value <= high or value % 1 * whole != 0:
            kind = "a whole number" if whole else "a number"
            raise InputError(f"{name} is {value!r}; it must be {kind} from {low} to {high}.")
        result[name] = type(values[name])(value)
    return result
