"""Going through the slots of some episodes, as problems."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stenv.agents.comparison.schedule import Part
from stenv.agents.runtime.isolation import seed_generators
from stenv.optimizers.compiled import _SLOTS
from stenv.optimizers.kernels.slot import Slot as Compiled
from stenv.optimizers.problem import NODE_RANGES, USER_RANGES, Problem, Solution
from stenv.outlook import Outlook
from stenv.scenario import Scenario
from stenv.simulation.simulator import Simulator
from stenv.simulation.source import Edit, Source, SourceError

BATCH_SLOTS = 20
BATCH_BYTES = 2**24


class Slot(NamedTuple):
    """A problem, and its place in the study."""

    number: int
    episode: int
    key: int  # of the episode
    in_episode: int
    problem: Problem
    outlook: Outlook | None
    in_view: bool  # whether any satellite is

    def undecided_bytes(self) -> bytes:
        """All of the problem that no earlier decision has a part in."""
        moved = ("cpu_hz", "fixed_delay_s") if self.outlook else ()
        values = (value for name, value in vars(self.problem).items() if name not in moved)
        return b"".join(np.asarray(value).tobytes() for value in values)


class Walk:
    """One simulator. `problems` are a part's files, after the one that sets the sizes.

    Where slots are coupled, a batch has one slot: set `solution` before asking for the next.
    """

    def __init__(self, scenario: Scenario, edit: Edit | None, problems: tuple[str, ...]) -> None:
        # Fewer files than an episode has slots would shorten it, so the last is repeated.
        files = problems + problems[-1:] * (scenario.episode_slots - len(problems))
        self._simulator = Simulator(scenario, source=Source(edit, files or None))
        self.edited = edit is not None
        nobody, nothing = np.full(scenario.users, scenario.nodes), np.zeros(scenario.users)
        self.solution = self._idle = Solution(nobody, nothing, nothing, (), 0.0, 0, 0.0)
        fitting = max(1, BATCH_BYTES // self._simulator.bytes_per_episode())
        self._batch = 1 if scenario.coupled else min(BATCH_SLOTS, fitting)
        self._checked: Problem | None = None
        batch = self._simulator.episodes
        self._compiled = Compiled(*[getattr(batch, name)[0] for name in Compiled._fields])
        users, nodes, links = batch.users[0], batch.nodes[0], batch.links[0]
        self._views = {name: users[name] for name in USER_RANGES}
        self._views |= {name: nodes[name] for name in NODE_RANGES}
        self._views |= {
            "ground_channel": batch.ground_channel[0],
            "satellite_channel": batch.satellite_channel[0],
            "optical_gain": links["gain"][scenario.ground_users :, scenario.base_stations :],
            "reachable": links["reachable"],
            "fixed_delay_s": links["fixed_delay_s"],
        }

    def batches(self, part: Part) -> Iterator[list[Slot]]:
        """The part's slots, a few at a time."""
        slots = self._slots(part)
        while batch := list(itertools.islice(slots, self._batch)):
            yield batch

    def _slots(self, part: Part) -> Iterator[Slot]:
        simulator, numbers = self._simulator, itertools.count(part.first_slot)
        coupled, in_view = simulator.scenario.coupled, []
        episodes = zip(part.keys.tolist(), part.lengths, strict=True)
        for episode, (key, length) in enumerate(episodes, part.first_episode):
            for slot, number in zip(range(length), numbers, strict=False):
                if self.edited:  # it may use the global generators, and every method meets it
                    seed_generators(
                        int(np.random.SeedSequence([key, slot, 1]).generate_state(1)[0])
                    )
                try:
                    if slot:
                        simulator.conclude(0, self.solution if coupled else self._idle)
                    else:
                        simulator.reset(0, key, 1 + number - part.first_slot)
                        in_view = (
                            (simulator.episodes.track[0, :length]["identity"] >= 0).any(1).tolist()
                        )
                except SourceError as error:
                    raise SourceError(f"episode {episode}, {error}") from None
                problem, outlook = self._problem(), simulator.outlook(0)
                yield Slot(number, episode, key, slot, problem, outlook, in_view[slot])

    def _problem(self) -> Problem:
        """What the simulator drew itself is checked once; that copy gives the fixed fields."""
        if self._checked is None or self._simulator.source:
            self._checked = self._simulator.problem(0)
            return self._checked
        fields = dict(vars(self._checked))
        for name, view in self._views.items():
            fields[name] = np.array(view, fields[name].dtype, order="C")
            fields[name].setflags(write=False)
        problem = object.__new__(Problem)
        vars(problem).update(fields)
        _SLOTS[problem] = Compiled(*[array.copy() for array in self._compiled])
        return problem
