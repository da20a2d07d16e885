"""The names and places of the values in an observation. docs/environments.md defines each."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from stenv.simulation.observations import BOUND

USER = ("is_space", "demand", "penalty")
NODE = ("is_satellite", "cpu")
LINK = ("usable", "need", "energy", "crowded_need", "crowded_energy", "snr")
BATTERY = ("charge", "sunlit", "sets_in", "budget")
TASK = (
    *("is_space", "waiting", "peers", "least_energy", "penalty", "pressure", "surplus"),
    *("left_out_if_served", "left_out_if_refused", "displaces"),
    *("room_if_served", "room_if_refused"),
)
ACTION = (
    *("allowed", "is_refusal", "extra_cost", "usable", "is_satellite", "crowded_extra_cost"),
    *("crowded_ratio", "cpu", "need", "free", "free_after", "crowded_free_after", "crowded_fits"),
    *("coming", "largest_peer", "smallest_peer", "peers_fit", "peers_displaced"),
    *("left_after", "left_now", "waste_after", "waste_now"),
)
QUEUE = ("need", "energy")


class Block(NamedTuple):
    """A stretch of the observation: rows of `shape`, each with these features."""

    shape: tuple[int, ...]
    features: tuple[str, ...]

    @property
    def size(self) -> int:
        """The number of values."""
        return int(np.prod(self.shape)) * len(self.features)


@dataclass(frozen=True)
class Layout:
    """The spaces of one view of a system with U `users` and J `nodes`."""

    users: int
    nodes: int
    sequential: bool
    coupled: bool = False

    @property
    def blocks(self) -> dict[str, Block]:
        """The observation's blocks, in order."""
        battery, last = (BATTERY, ("is_last_target",)) if self.coupled else ((), ())
        if self.sequential:
            extras = (*battery, *last, "drain") if self.coupled else ()
            return {
                "task": Block((), TASK),
                "actions": Block((self.nodes + 1,), ACTION + extras),
                "queue": Block((self.users,), QUEUE),
            }
        return {
            "users": Block((self.users,), USER),
            "nodes": Block((self.nodes,), NODE + battery),
            "links": Block((self.users, self.nodes), LINK + last),
        }

    @property
    def size(self) -> int:
        """The length of an observation."""
        return sum(block.size for block in self.blocks.values())

    @property
    def mask_size(self) -> int:
        """The length of an action mask."""
        return (self.nodes + 1) * (1 if self.sequential else self.users)

    def observation_space(self) -> spaces.Space[Any]:
        """A new observation space."""
        return spaces.Box(-BOUND, BOUND, (self.size,), np.float32)

    def action_space(self) -> spaces.Space[Any]:
        """A new action space."""
        if self.sequential:
            return spaces.Discrete(self.nodes + 1)
        return spaces.MultiDiscrete([self.nodes + 1] * self.users)

    def split(self, observation: NDArray[Any]) -> dict[str, dict[str, NDArray[Any]]]:
        """An observation, or a batch of them, by name: `split(x)["links"]["need"][user, node]`."""
        parts, at = {}, 0
        for name, block in self.blocks.items():
            shape = (*observation.shape[:-1], *block.shape, len(block.features))
            rows = observation[..., at : at + block.size].reshape(shape)
            parts[name] = {feature: rows[..., i] for i, feature in enumerate(block.features)}
            at += block.size
        return parts
