"""Saved weights, back in torch."""

from pathlib import Path

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from stenv.agents.learning.folder import Tensors, foreign_weights
from stenv.agents.learning.network import torch_score
from stenv.agents.learning.scoring import Score
from stenv.layout import Layout


def load_weights(network: nn.Module, tensors: Tensors, file: Path) -> None:
    """Put saved tensors into a network, or say that they are another network's."""
    try:
        network.load_state_dict({name: torch.tensor(value) for name, value in tensors.items()})
    except RuntimeError:
        raise foreign_weights(file) from None


def flat_score(tensors: Tensors, layout: Layout, file: Path) -> Score:
    """The scores of a ppo-flat agent."""
    with torch.random.fork_rng(devices=[]):  # leave the caller's random numbers alone
        policy = ActorCriticPolicy(layout.observation_space(), layout.action_space(), lambda _: 0.0)
    load_weights(policy, tensors, file)
    return torch_score(policy.eval(), layout)
