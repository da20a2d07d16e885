"""A batch of episodes, and the one way to move them on."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, get_args

import numpy as np

from stenv.layout import Layout
from stenv.optimizers.inner import InnerSolver, check_inner_solver, solve
from stenv.optimizers.problem import NODE_RANGES, USER_RANGES, Problem, Solution
from stenv.optimizers.support.arrays import Ints
from stenv.optimizers.support.errors import InputError, unknown_name
from stenv.outlook import Outlook, outlook_of
from stenv.physics.draws import START, uniform
from stenv.scenario import Scenario
from stenv.simulation import dynamics
from stenv.simulation.state import new_states
from stenv.simulation.world import build_world, new_episodes

Split = Literal["train", "validation", "evaluation"]

MAX_BATCH_BYTES = 16 * 2**30
EPISODES_PER_THREAD = 16
"""With fewer than this each, handing work to threads costs more than it saves."""


def episode_key(rng: np.random.Generator, split: Split) -> int:
    """The next episode's key. Its top two bits are the split, so splits share no episode."""
    return get_args(Split).index(split) << 62 | int(rng.integers(2**62))


class Simulator:
    """`count` episodes of one scenario. It knows nothing of Gymnasium's conventions."""

    def __init__(
        self,
        scenario: Scenario,
        sequential: bool = False,
        inner_solver: InnerSolver = "fast",
        count: int = 1,
        threads: int = 1,
    ) -> None:
        self.scenario = scenario
        self.inner_solver = check_inner_solver(inner_solver)
        self.layout = Layout(scenario.users, scenario.nodes, sequential, scenario.coupled)
        self.world = build_world(scenario)
        each = sum(array.nbytes for array in new_episodes(scenario, self.layout, 1))
        if count * each > MAX_BATCH_BYTES:
            raise InputError(
                f"{count:,} environments would take {count * each / 2**30:,.0f} GiB, over the "
                f"limit of {MAX_BATCH_BYTES // 2**30}; use fewer."
            )
        self.episodes = new_episodes(scenario, self.layout, count)
        self.states = new_states(
            count, scenario.users, scenario.nodes, sequential, scenario.coupled
        )
        self.states.clock["slot_s"] = scenario.slot_s
        self.states.clock["slot"] = scenario.episode_slots  # over, until it is reset
        self.everyone = np.arange(count)
        self._threads = max(1, min(threads, count // EPISODES_PER_THREAD))
        self._pool: tuple[int, ThreadPoolExecutor] | None = None

    def reset(self, index: int, key: int) -> None:
        """Start the episode that `key` names."""
        scenario, world = self.scenario, self.world
        start_s = world.start_s + scenario.start_window_s * uniform(np.uint64(key), START)
        self.episodes.keys[index], self.states.clock["start_s"][index] = key, start_s
        world.sky.track(start_s, scenario.slot_s, self.episodes.track[index])
        dynamics.begin(world.constants, self.episodes, self.states, index)

    def step(self, actions: Ints, which: Ints) -> None:
        """Play checked `actions`, (count, U) or (count, 1), in the running episodes `which`."""
        fast = self.inner_solver == "fast"
        arguments = (self.world.constants, self.episodes, self.states, actions)
        if self._threads == 1:
            dynamics.step(*arguments, which, fast)
        else:
            own, *rest = np.array_split(which, self._threads)
            jobs = [self._workers().submit(dynamics.step, *arguments, part, fast) for part in rest]
            dynamics.step(*arguments, own, fast)
            for job in jobs:
                job.result()
        if not fast:
            for index in which[self.states.clock["finished"][which] > 0].tolist():
                targets = self.states.choice[index]
                self.conclude(index, solve(self.problem(index), targets, self.inner_solver))

    def conclude(self, index: int, solution: Solution) -> None:
        """End an episode's slot with a feasible solution found elsewhere."""
        target, cpu_hz = np.array(solution.target, np.int64), np.array(solution.cpu_hz, np.float64)
        totals = (float(solution.energy_j), int(solution.missed), float(solution.cost))
        arguments = (self.world.constants, self.episodes, self.states)
        dynamics.conclude(*arguments, index, target, cpu_hz, totals)

    def problem(self, index: int) -> Problem:
        """The slot that an episode is at."""
        scenario, batch = self.scenario, self.episodes
        links = batch.links[index]
        return Problem(
            **{name: batch.users[index][name] for name in USER_RANGES},
            **{name: batch.nodes[index][name] for name in NODE_RANGES},
            ground_bandwidth_hz=scenario.ground_bandwidth_hz,
            satellite_bandwidth_hz=scenario.satellite_bandwidth_hz,
            optical_bandwidth_hz=scenario.optical_bandwidth_hz,
            ground_channel=batch.ground_channel[index],
            satellite_channel=batch.satellite_channel[index],
            optical_gain=links["gain"][scenario.ground_users :, scenario.base_stations :],
            reachable=links["reachable"],
            fixed_delay_s=links["fixed_delay_s"],
        )

    def outlook(self, index: int) -> Outlook | None:
        """An episode's coupling state; None where slots are independent."""
        return outlook_of(self.states, index) if self.scenario.coupled else None

    def close(self) -> None:
        """Stop the threads. They start again if needed."""
        if self._pool and self._pool[0] == os.getpid():
            self._pool[1].shutdown()
        self._pool = None

    def _workers(self) -> ThreadPoolExecutor:
        if self._pool is None or self._pool[0] != os.getpid():  # threads do not survive a fork
            self._pool = os.getpid(), ThreadPoolExecutor(self._threads - 1)
        return self._pool[1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None, "world": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, world=build_world(state["scenario"]))


def check_split(split: Split) -> Split:
    """`split`, if there is one of that name."""
    if split not in get_args(Split):
        raise unknown_name("split", split, get_args(Split))
    return split
