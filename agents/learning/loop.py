"""What learners that Stable-Baselines3 lacks need, to be trained and checkpointed like its own."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from stenv.agents.learning.adapter import LearningEnv


class Loop(ABC):
    """Plays and learns in turn. The learning rate falls linearly to 0, as for PPO and DQN."""

    policy: Any
    """A module with an `optimizer`."""

    def __init__(self, env: LearningEnv, seed: int, device: str, learning_rate: float) -> None:
        self.env, self.device, self.learning_rate = env, torch.device(device), learning_rate
        self.rng, self.logger, self.num_timesteps = np.random.default_rng(seed), Logger(None, []), 0
        torch.manual_seed(seed)
        env.seed(seed)

    def learn(self, steps: int, callback: BaseCallback, **_: Any) -> None:
        """Go on for at least `steps` more."""
        end = self.num_timesteps + steps
        self.start()
        while self.num_timesteps < end:
            callback.on_rollout_start()
            for group in self.policy.optimizer.param_groups:
                group["lr"] = self.learning_rate * (1 - self.num_timesteps / end)
            self.policy.eval()
            with torch.no_grad():
                self.num_timesteps += self.play()
            self.policy.train()
            self.logger.record("train/loss", self.fit())

    def start(self) -> None:
        """Begin new episodes."""
        self.env.reset()

    @abstractmethod
    def play(self) -> int:
        """Gather experience; the number of steps."""

    @abstractmethod
    def fit(self) -> float:
        """Learn from it; the mean loss."""

    def descend(self, loss: torch.Tensor) -> float:
        """One gradient step; the loss before it."""
        self.policy.optimizer.zero_grad()
        loss.backward()
        self.policy.optimizer.step()
        return loss.item()
