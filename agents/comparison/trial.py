"""The unit of an evaluation's work: one method playing one episode."""

import contextlib
import random
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stenv.agents.methods.custom import describe
from stenv.agents.methods.resolution import checked, finish
from stenv.agents.methods.situation import Decide, Options, Situation
from stenv.agents.runtime.cluster import PackedScenario
from stenv.optimizers.compiled import compiled
from stenv.scenario import Scenario
from stenv.simulation.simulator import Simulator, episode_key

Record = dict[str, Any]
"""A trial's result, as JSON holds it: `id`, a list of `slots`, and an `error` if it stopped."""


@dataclass(frozen=True)
class Trial:
    """What to play."""

    id: str
    key: int  # of the episode
    slots: int
    options: Options
    player: str  # names the method and its seed, for the processes that keep it between trials
    trusted: bool  # whether the method's `lower_bound` may be believed


_WARM: dict[tuple[str, Scenario, Options], Decide] = {}
"""Methods that have been warmed up in this process."""


def play(trial: Trial, scenario: Scenario | PackedScenario, decide: Decide) -> Record:
    """Score each slot by the audit. A failure ends the trial, and is recorded, not raised."""
    scenario = scenario.unpack() if isinstance(scenario, PackedScenario) else scenario
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller has read the same files, and has warned
        simulator = Simulator(scenario)
    slots: list[Record] = []
    with _contained():
        try:
            decide = _warmed(trial, simulator, decide)
            simulator.reset(0, trial.key)
            for slot in range(trial.slots):
                slots.append(_play_slot(trial, simulator, decide, slot))
        except (Exception, SystemExit) as error:
            return {"id": trial.id, "slots": slots, "error": describe(error)}
    return {"id": trial.id, "slots": slots}


@contextlib.contextmanager
def _contained() -> Iterator[None]:
    """Keep a method's prints out of the results, and our seeding out of the caller's state."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


def _situation(trial: Trial, simulator: Simulator, slot: int) -> Situation:
    rng = np.random.default_rng([trial.key, slot])
    # Methods that use the global generators should repeat too, on any number of workers.
    seed = int(rng.integers(2**32))
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)
    problem = simulator.problem(0)
    compiled(problem)  # preparing the slot is no part of any method's time
    return Situation(problem, rng, simulator.outlook(0), trial.options)


def _warmed(trial: Trial, simulator: Simulator, decide: Decide) -> Decide:
    """Let imports and compilation happen untimed, on a validation slot."""
    name = (trial.player, simulator.scenario, trial.options)
    if name not in _WARM:
        if len(_WARM) > 200:
            _WARM.clear()
        simulator.reset(0, episode_key(np.random.default_rng(0), "validation"))
        situation = _situation(trial, simulator, 0)
        with contextlib.suppress(Exception):  # if it matters, it happens again on a real slot
            finish(situation, decide(situation))
        _WARM[name] = decide
    return _WARM[name]


def _play_slot(trial: Trial, simulator: Simulator, decide: Decide, slot: int) -> Record:
    situation = _situation(trial, simulator, slot)
    started = time.perf_counter()
    solution = finish(situation, decide(situation))
    elapsed_ms = 1000 * (time.perf_counter() - started)
    solution = checked(situation, solution)
    simulator.conclude(0, solution)
    record: Record = {name: getattr(solution, name) for name in ("cost", "energy_j", "missed")}
    record["decision_ms"] = elapsed_ms
    if trial.trusted and solution.lower_bound is not None:
        record["lower_bound"] = solution.lower_bound
    if trial.trusted and solution.history:
        record["history"] = list(solution.history)
    if situation.outlook is not None and situation.outlook.battery_j.any():
        charges = situation.outlook.charge_j[situation.problem.base_stations :]
        record |= {"charge_j": charges.mean(), "lowest_charge_j": charges.min()}
    return record
