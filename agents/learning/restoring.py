"""Saved weights, back in torch."""

from pathlib import Path

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from stenv.agents.learning.contract import build_network
from stenv.agents.learning.folder import Tensors, foreign_weights
from stenv.agents.learning.isolation import own_globals, own_torch
from stenv.agents.learning.named_code import Code, loaded
from stenv.agents.learning.network import torch_score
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
    """The scores of a ppo-flat agent, or of the user's `network` made for `layout`."""
    with own_globals(), own_torch():
        if not layout.sequential:
            spaces = layout.observation_space(), layout.action_space()
            policy = ActorCriticPolicy(*spaces, lambda _: 0.0)
            load_weights(policy, tensors, file)
            return torch_score(policy.eval(), layout)
        masked = build_network(loaded(network), layout, settings.width, settings.algo == "dqn")
        load_weights(masked.scorer, tensors, file)
        return torch_score(masked.eval(), layout)
