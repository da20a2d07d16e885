"""The three learners."""

import warnings
from typing import Any

from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule
from torch import nn

from stenv.agents.learning.adapter import LearningEnv
from stenv.agents.learning.contract import build_network
from stenv.agents.learning.masked_dqn import MaskedDQN, ScorerDQNPolicy
from stenv.agents.learning.masked_ppo import MaskedPPO, ScorerPolicy
from stenv.agents.learning.network import MaskedNetwork

Model = MaskedPPO | MaskedDQN | PPO


def build_model(
    algo: str,
    env: LearningEnv,
    values: dict[str, Any],
    width: int,
    seed: int,
    network: Any = None,
    device: str = "cpu",
) -> Model:
    """An untrained model, around our network or the class `network`."""
    shared: dict[str, Any] = values | {"env": env, "seed": seed, "device": device}
    model: Model
    if algo == "ppo-flat":
        with warnings.catch_warnings():  # stock PPO copes with a short last mini-batch
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = PPO("MlpPolicy", **shared)
    else:
        shared["learning_rate"] = LinearSchedule(values["learning_rate"], 0.0, 1.0)
        layout = env.parts[0].layout
        shared["policy_kwargs"] = {
            "network": lambda: build_network(network, layout, width, algo == "dqn")
        }
        if algo == "ppo":
            model = MaskedPPO(ScorerPolicy, **shared)
        else:
            shared["policy_kwargs"] |= {"layout": layout, "optimizer_kwargs": {"fused": True}}
            model = MaskedDQN(ScorerDQNPolicy, **shared)
    model.set_logger(Logger(None, []))
    return model


def network_of(model: Model) -> nn.Module:
    """The part of a model that an `Agent` decides with."""
    parts = (part for part in model.policy.modules() if isinstance(part, MaskedNetwork))
    return next(parts, model.policy)
