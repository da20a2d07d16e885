"""Saved weights, back in torch."""

from pathlib import Path

import torch
from gymnasium.spaces import Box
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from stenv.agents.learning.contract import build_network
from stenv.agents.learning.folder import Tensors, foreign_weights
from stenv.agents.learning.isolation import own_globals, own_torch
from stenv.agents.learning.mappo import SharedActor
from stenv.agents.learning.named_code import Code, loaded
from stenv.agents.learning.network import MaskedActor, torch_score
from stenv.agents.learning.scoring import Score
from stenv.agents.learning.settings import Settings
from stenv.layout import Layout


def load_weights(network: nn.Module, tensors: Tensors, file: Path) -> None:
    """Put saved tensors into a network, or say that they are another network's."""
    try:
        network.load_state_dict({name: torch.tensor(value) for name, value in tensors.items()})
    except RuntimeError:
        raise foreign_weights(file) from None


def restored_score(
    settings: Settings, network: Code, tensors: Tensors, layout: Layout, file: Path
) -> Score:
    """The scores of an agent that decides in torch, with its network made for `layout`."""
    spaces, width = (layout.observation_space(), layout.action_space()), settings.width
    with own_globals(), own_torch():
        made: nn.Module
        if settings.algo == "ppo-flat":
            made = ActorCriticPolicy(*spaces, lambda _: 0.0)
        elif settings.algo == "mappo":
            made = SharedActor(layout, width)
        elif settings.algo == "td3":
            scores = Box(-1.0, 1.0, (layout.actions,))
            policy = TD3Policy(spaces[0], scores, lambda _: 0.0, [width, width])
            made = MaskedActor(policy.actor, layout)
        else:
            made = build_network(loaded(network), layout, width, settings.algo == "dqn")
        load_weights(getattr(made, "scorer", made), tensors, file)
        return torch_score(made.eval(), layout)
