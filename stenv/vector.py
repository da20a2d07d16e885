"""Native vector environments, made by `gymnasium.make_vec`."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from stenv.env import RENDER_FPS
from stenv.optimizers.inner import InnerSolver
from stenv.optimizers.problem import Problem, check_targets
from stenv.optimizers.support.arrays import Bools, Floats, Singles
from stenv.optimizers.support.errors import InputError, unknown_name
from stenv.readers.scenario_file import ScenarioLike, load_scenario
from stenv.simulation.simulator import Simulator, Split, check_split, episode_key


class SatOffloadVectorEnv(VectorEnv[Singles, Any, NDArray[Any]]):
    """`num_envs` copies of `SatOffload-v0`, stepped by one kernel on `threads` threads.

    After `reset(seed=s)`, copy i plays what a single environment does after `reset(seed=s + i)`,
    whatever the number of threads (by default, one for each core). `autoreset_mode` is any of
    Gymnasium's three. The other arguments are the single environment's.
    """

    _sequential: ClassVar[bool] = False

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "congested",
        inner_solver: InnerSolver = "fast",
        split: Split = "train",
        render_mode: str | None = None,
        threads: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keys: Any,
    ) -> None:
        threads = _cores() if threads is None else threads
        for name, count in (("num_envs", num_envs), ("threads", threads)):
            if not isinstance(count, int | np.integer) or count < 1:
                raise InputError(f"{name} is {count!r}; it must be a whole number, 1 or more.")
        if render_mode not in (None, "rgb_array"):
            raise unknown_name("render mode for a vector environment", render_mode, ["rgb_array"])
        modes = {mode.value: mode for mode in AutoresetMode}
        if getattr(autoreset_mode, "value", autoreset_mode) not in modes:
            raise unknown_name("autoreset mode", autoreset_mode, modes)
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = {
            "autoreset_mode": self._mode,
            "render_modes": ["rgb_array"],
            "render_fps": RENDER_FPS,
        }
        self.num_envs, self.render_mode = num_envs, render_mode
        self.scenario = load_scenario(scenario, **keys)
        self._split = check_split(split)
        self._simulator = Simulator(
            self.scenario, self._sequential, inner_solver, num_envs, threads
        )
        self.layout = self._simulator.layout
        self.single_observation_space = self.layout.observation_space()
        self.single_action_space = self.layout.action_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._shape = (num_envs,) if self._sequential else (num_envs, self.scenario.users)
        self._scale_j = self.scenario.cost_per_reward_j
        self._rngs: dict[int, np.random.Generator] = {}
        self._viewer: Any = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Singles, dict[str, Any]]:
        """Start new episodes: in all copies, or in those of `options["reset_mask"]`."""
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            seed = [None if seed is None else int(seed) + i for i in range(self.num_envs)]
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if len(seed) != self.num_envs or chosen.shape != (self.num_envs,):
            raise InputError(f"seeds and reset_mask need one entry for each of {self.num_envs}.")
        for index in np.flatnonzero(chosen).tolist():
            if seed[index] is not None or index not in self._rngs:
                self._rngs[index] = np_random(seed[index])[0]
        self._restart(chosen)
        return self._simulator.episodes.observation.copy(), {}

    def step(self, actions: Any) -> tuple[Singles, Floats, Bools, Bools, dict[str, Any]]:
        """Play one action in every copy."""
        simulator = self._ready()
        clock = simulator.states.clock
        checked = check_targets(actions, self._shape, self.layout.nodes).reshape(self.num_envs, -1)
        over = clock["slot"] == self.scenario.episode_slots
        if over.any():
            if self._mode is AutoresetMode.DISABLED:
                raise ResetNeeded("an episode is over; reset it with options={'reset_mask': ...}.")
            self._restart(over)
        simulator.step(checked, simulator.everyone[~over])
        self._last_step = clock.copy()  # a reset in this step would overwrite it
        rewards = clock["step_cost_j"] / -self._scale_j
        finished, truncated = clock["finished"] > 0, clock["slot"] == self.scenario.episode_slots
        info: dict[str, Any] = {}
        for name in ("cost", "energy_j", "missed") if finished.any() else ():
            info[name], info[f"_{name}"] = clock[name] * finished, finished.copy()
        if self._mode is AutoresetMode.SAME_STEP and truncated.any():
            last = np.full(self.num_envs, None, dtype=object)
            for index in np.flatnonzero(truncated):
                last[index] = simulator.episodes.observation[index].copy()
            info |= {"final_obs": last, "final_info": dict(info)}
            info |= {"_final_obs": truncated.copy(), "_final_info": truncated.copy()}
            self._restart(truncated)
        observations = simulator.episodes.observation.copy()
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, info

    def action_masks(self) -> Bools:
        """Each copy's flat mask, (num_envs, mask size)."""
        return self._ready().episodes.mask.copy()

    def problem_at(self, index: int) -> Problem:
        """The slot that one copy is deciding."""
        return self._ready().problem(index)

    def render(self) -> tuple[Any, ...] | None:
        """A frame for each copy."""
        if self.render_mode is None:
            return None
        from stenv.viewer import Viewer

        self._viewer = self._viewer or Viewer(False, RENDER_FPS)
        return tuple(self._viewer.show(self._ready(), index) for index in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        """Stop the threads."""
        if hasattr(self, "_simulator"):  # also called on an object whose arguments were refused
            self._simulator.close()

    def _restart(self, chosen: Bools) -> None:
        for index in np.flatnonzero(chosen).tolist():
            self._simulator.reset(index, episode_key(self._rngs[index], self._split))

    def _ready(self) -> Simulator:
        if len(self._rngs) < self.num_envs:
            raise ResetNeeded("there is no slot yet; call reset() first.")
        return self._simulator


class SatOffloadSequentialVectorEnv(SatOffloadVectorEnv):
    """`num_envs` copies of `SatOffloadSequential-v0`; see `SatOffloadVectorEnv`."""

    _sequential = True


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
