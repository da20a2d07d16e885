"""The three learners, with their hyperparameters."""

import warnings
from typing import Any

import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.utils import LinearSchedule
from torch import nn

from stenv.agents.learning.adapter import LearningEnv
from stenv.agents.learning.masked_dqn import MaskedDQN, ScorerDQNPolicy
from stenv.agents.learning.network import MaskedNetwork, Scorer
from stenv.layout import Layout

Model = MaskablePPO | MaskedDQN | PPO

HORIZON_SLOTS = 50
"""Where slots are coupled, a cost this many slots ahead counts for 1 / e."""
BUFFER_BYTES = 400 * 2**20


class ScorerPolicy(MaskableActorCriticPolicy):
    """An actor and critic that are the two outputs of one `Scorer`."""

    def __init__(self, *args: Any, layout: Layout, width: int, **kwargs: Any) -> None:
        self._layout, self._width = layout, width
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        scorer = Scorer(self._layout, self._width)
        self.mlp_extractor = MaskedNetwork(scorer, self._layout, False)  # type: ignore[assignment]
        self.action_net = self.value_net = nn.Identity()  # type: ignore[assignment]
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)


def hyperparameters(algo: str, layout: Layout, envs: int) -> dict[str, Any]:
    """SB3's arguments, as a training folder records them. The learning rate falls linearly."""
    steps_per_slot = layout.users if layout.sequential else 1
    gamma = 1 - 1 / (HORIZON_SLOTS * steps_per_slot) if layout.coupled else 1.0
    if algo == "ppo-flat":  # SB3's defaults; 128 copies make its rollout of 2,048 steps
        return {
            "gamma": gamma,
            "learning_rate": 3e-4,
            "n_steps": 16,
            "batch_size": min(64, 16 * envs),
        }
    if algo == "ppo":
        return {
            "gamma": gamma,
            "learning_rate": 1e-3 if layout.coupled else 2e-3,
            "n_steps": 40,
            "batch_size": max(size for size in range(1, 513) if 40 * envs % size == 0),
            "n_epochs": 2,
            "gae_lambda": 0.9 if layout.coupled else 0.8,
            "ent_coef": 0.001 if layout.coupled else 0.003,
            "vf_coef": 0.5 if layout.coupled else 2.0,
        }
    return {
        "gamma": gamma,
        "learning_rate": 1e-3,
        "buffer_size": min(200_000, BUFFER_BYTES // (8 * layout.size)),
        "batch_size": 256,
        "n_steps": 5 if layout.coupled else 1,
        "train_freq": 1,
        "gradient_steps": 1,
        "target_update_interval": 40 * envs,
        "exploration_initial_eps": 0.3,
        "exploration_final_eps": 0.02,
        "exploration_fraction": 0.3,
    }


def build_model(
    algo: str, env: LearningEnv, values: dict[str, Any], width: int, seed: int
) -> Model:
    """An untrained model."""
    shared: dict[str, Any] = values | {"env": env, "seed": seed, "device": "cpu"}
    model: Model
    if algo == "ppo-flat":
        with warnings.catch_warnings():  # stock PPO copes with a short last mini-batch
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = PPO("MlpPolicy", **shared)
    else:
        shared["learning_rate"] = LinearSchedule(values["learning_rate"], 0.0, 1.0)
        shared["policy_kwargs"] = {"layout": env.parts[0].layout, "width": width}
        if algo == "ppo":
            model = MaskablePPO(ScorerPolicy, **shared)
        else:
            shared["policy_kwargs"]["optimizer_kwargs"] = {"fused": True}
            model = MaskedDQN(ScorerDQNPolicy, **shared)
    model.set_logger(Logger(None, []))
    return model


def network_of(model: Model) -> nn.Module:
    """The part of a model that an `Agent` decides with."""
    parts = (part for part in model.policy.modules() if isinstance(part, MaskedNetwork))
    return next(parts, model.policy)
