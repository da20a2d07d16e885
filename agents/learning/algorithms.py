"""Making each learner, and the parts of one that are saved."""

import warnings
from typing import Any

import numpy as np
from stable_baselines3 import PPO, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule
from torch import nn
from torch.optim import Optimizer

from stenv.agents.learning.adapter import LearningEnv
from stenv.agents.learning.contract import build_network
from stenv.agents.learning.droo import DROO
from stenv.agents.learning.mappo import MAPPO, SharedActor
from stenv.agents.learning.masked_dqn import MaskedDQN, ScorerDQNPolicy
from stenv.agents.learning.masked_ppo import MaskedPPO, ScorerPolicy
from stenv.agents.learning.network import ActorCritic, MaskedActor
from stenv.agents.learning.price_learning import LearnedPrices

Model = MaskedPPO | MaskedDQN | PPO | TD3 | DROO | LearnedPrices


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
    layout, place = env.parts[0].layout, {"env": env, "seed": seed, "device": device}
    shared: dict[str, Any] = values | place

    def made() -> Any:
        if algo == "mappo":
            return SharedActor(layout, width)
        return build_network(network, layout, width, algo == "dqn")

    if algo == "learned-prices":
        return LearnedPrices(width, values, **place)
    if algo == "droo":
        return DROO(made, **shared)
    model: Model
    if algo == "ppo-flat":
        with warnings.catch_warnings():  # stock PPO copes with a short last mini-batch
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = PPO("MlpPolicy", **shared)
    elif algo == "td3":
        zeros = np.zeros(layout.actions)
        shared["action_noise"] = NormalActionNoise(zeros, zeros + shared["action_noise"])
        model = TD3("MlpPolicy", policy_kwargs={"net_arch": [width, width]}, **shared)
    else:
        shared["learning_rate"] = LinearSchedule(values["learning_rate"], 0.0, 1.0)
        shared["policy_kwargs"] = {"network": made}
        if algo == "dqn":
            shared["policy_kwargs"] |= {"layout": layout, "optimizer_kwargs": {"fused": True}}
            model = MaskedDQN(ScorerDQNPolicy, **shared)
        else:
            model = (MAPPO if algo == "mappo" else MaskedPPO)(ScorerPolicy, **shared)
    model.set_logger(Logger(None, []))
    return model


def network_of(model: Model) -> nn.Module:
    """The part of a model that an `Agent` decides with."""
    if isinstance(model, TD3):
        return MaskedActor(model.actor, model.env.parts[0].layout)  # type: ignore[union-attr]
    parts = (part for part in model.policy.modules() if isinstance(part, ActorCritic))
    network: nn.Module = next(parts, model.policy)
    return network


def optimizers_of(model: Model) -> dict[str, Optimizer]:
    """By the names that a checkpoint gives them."""
    if isinstance(model, TD3):
        return {"optimizer": model.actor.optimizer, "critic_optimizer": model.critic.optimizer}
    return {"optimizer": model.policy.optimizer}


def copy_to_target(model: Model) -> None:
    """After the deciding network's weights were set, give them to its target network, if any."""
    if isinstance(model, MaskedDQN):
        model.q_net_target.load_state_dict(model.q_net.state_dict())
    elif isinstance(model, TD3):
        model.actor_target.load_state_dict(model.actor.state_dict())
