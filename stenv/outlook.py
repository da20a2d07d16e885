"""What a decision may look ahead with, and observations of a problem outside any episode."""

from dataclasses import dataclass

import numpy as np

from stenv.layout import Layout
from stenv.optimizers.compiled import compiled
from stenv.optimizers.problem import Problem
from stenv.optimizers.support.arrays import Bools, Floats, Ints
from stenv.simulation.observations import play_states
from stenv.simulation.state import States, new_states

_PER_NODE = ("charge_j", "battery_j", "harvest_j", "sets_in_s", "sunlit")


@dataclass(frozen=True, eq=False)
class Outlook:
    """The state that couples slots. Arrays over nodes are 0 for base stations."""

    charge_j: Floats  # (J,)
    battery_j: Floats  # (J,) capacity; 0 without a battery
    harvest_j: Floats  # (J,) what sunlight gives in this slot
    sets_in_s: Floats  # (J,)
    sunlit: Bools  # (J,)
    last_target: Ints  # (U,) the node that served the user in the slot before, or -1
    slot_s: float = 1.0


def outlook_of(states: States, index: int) -> Outlook:
    """A copy of what one of `states` carries from slot to slot."""
    values = {name: states.node_states[index][name].copy() for name in _PER_NODE}
    values["sunlit"] = values["sunlit"].astype(bool)
    values["last_target"] = states.user_states[index]["last_target"].copy()
    return Outlook(**values, slot_s=float(states.clock["slot_s"][index]))


class Rollout:
    """`copies` independent attempts at one problem, observed as an environment would show it."""

    def __init__(
        self, problem: Problem, outlook: Outlook | None, sequential: bool, copies: int = 1
    ) -> None:
        self.layout = Layout(problem.users, problem.nodes, sequential, outlook is not None)
        self._slot = compiled(problem)
        self._states = new_states(self.layout, copies)
        if outlook is not None:
            for name in _PER_NODE:
                self._states.node_states[name] = getattr(outlook, name)
            self._states.user_states["last_target"] = outlook.last_target
        self.observations = np.zeros((copies, self.layout.size), np.float32)
        self.masks = np.zeros((copies, self.layout.mask_size), np.bool_)
        self.play(np.zeros(0, np.int64))

    def play(self, targets: Ints) -> None:
        """Give the next user its target in each copy. `observations` and `masks` move on."""
        play_states(self._slot, self._states, targets, self.observations, self.masks)

    @property
    def targets(self) -> Ints:
        """Each copy's assignment so far, (copies, U)."""
        return self._states.choice
