"""Multi-agent PPO: every user decides at once, by one shared actor, under a central critic."""

import torch
from torch import Tensor, nn

from stenv.agents.learning.masked_ppo import MaskedPPO
from stenv.agents.learning.network import ActorCritic
from stenv.agents.learning.scoring import MASKED
from stenv.layout import Layout


class SharedActor(ActorCritic):
    """The actor sees what `parallel_env` shows one agent, and which agent that is. The critic
    sees the whole slot, and is used in training only."""

    def __init__(self, layout: Layout, width: int) -> None:
        super().__init__()
        self._layout = layout
        users, nodes, links = (block.size for block in layout.blocks.values())
        own = (users + links) // layout.users + nodes + layout.users
        self.actor = _perceptron(own, width, layout.actions, 0.01)
        self.critic = _perceptron(layout.size, width, 1, 1.0)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """Masked scores (batch, U, actions), and the slot's value (batch, 1)."""
        layout = self._layout
        users, nodes, links = observations.split([b.size for b in layout.blocks.values()], 1)
        users, links = (each.unflatten(1, (layout.users, -1)) for each in (users, links))
        names = torch.eye(layout.users, device=users.device).expand(len(users), -1, -1)
        own = torch.cat([users, nodes[:, None].expand(-1, layout.users, -1), links, names], 2)
        parts = layout.split(observations)  # type: ignore[arg-type]
        allowed = [parts["links"]["usable"], torch.ones_like(users[..., :1])]
        allowed += [parts["users"]["local_usable"][..., None]] if layout.devices else []
        scores = self.actor(own).masked_fill(torch.cat(allowed, 2) == 0, MASKED)  # type: ignore[arg-type]
        return scores, self.critic(observations)


def _perceptron(inputs: int, width: int, outputs: int, last_gain: float) -> nn.Sequential:
    layers = [nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)]
    for layer, gain in zip(layers, (1.4, 1.4, last_gain), strict=True):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])


class MAPPO(MaskedPPO):
    """The agents share the slot's advantage, and each one's probability ratio is clipped alone."""

    def columns(self) -> list[Tensor]:
        """The rollout, with each agent's log-probability in place of their sum."""
        observations, actions, _, *rest = super().columns()
        with torch.no_grad():
            logs = self.policy.mlp_extractor(observations)[0].log_softmax(2)
        return [observations, actions, logs.gather(2, actions.long()[..., None])[..., 0], *rest]
