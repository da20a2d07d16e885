"""A trained agent, deciding on a problem."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from stenv.agents.learning.folder import BEST, Run, Tensors
from stenv.agents.learning.network import MASKED, Scorer
from stenv.agents.methods.situation import Situation
from stenv.layout import Layout
from stenv.optimizers.compiled import compiled
from stenv.optimizers.kernels.search import costs_of
from stenv.optimizers.support.arrays import Ints, Singles
from stenv.optimizers.support.errors import InputError
from stenv.outlook import Rollout

TEMPERATURES = {"ppo": (1.0, 4.0), "dqn": (0.002, 0.05), "ppo-flat": (1.0, 1.0)}
"""Best-of-n spreads its samples over this range: trained policies are too sure to vary at 1."""


def scores_of(network: nn.Module, observations: Singles, actions: int) -> Singles:
    """Scores of shape (batch, actions) from a `Scorer`, or (batch, U, actions) from an MLP."""
    with torch.inference_mode():
        batch = torch.from_numpy(observations)
        if isinstance(network, ActorCriticPolicy):
            logits = network.action_net(network.mlp_extractor.forward_actor(batch))
            return np.asarray(logits.reshape(len(batch), -1, actions).numpy())
        return np.asarray(network(batch, actions)[0].numpy())


def load_weights(network: nn.Module, tensors: Tensors, source: object) -> None:
    """Put saved tensors into a network, or say that they are another network's."""
    try:
        network.load_state_dict({name: torch.tensor(value) for name, value in tensors.items()})
    except RuntimeError:
        raise InputError(
            f"{source}: these weights are not of the network that run.json describes; restore "
            "the folder, or train again."
        ) from None


class Agent:
    """The best weights of a run. One greedy pass, or the cheapest of `best_of` passes.

    The first pass is always the greedy one; the others sample, and the fast inner solver scores.
    """

    def __init__(self, run: Run, best_of: int = 1) -> None:
        self.settings, self.best_of = run.settings, best_of
        self._source, self._tensors = run.path / BEST, run.load(BEST)[0]
        trained = self.settings.scenarios[0]
        sequential = self.settings.algo != "ppo-flat"
        self._layout = Layout(trained.users, trained.nodes, sequential, trained.coupled)
        self._network  # noqa: B018  (foreign weights should fail now, not in a worker)

    def check(self, users: int, nodes: int, coupled: bool) -> None:
        """Refuse a system that this agent cannot decide on."""
        own = self._layout
        if own.coupled and not coupled:
            raise InputError(
                f"{self._source.parent} was trained with batteries or handover, and needs to see "
                "them; use a scenario that has them, such as orbit."
            )
        if not own.sequential and (users, nodes) != (own.users, own.nodes):
            raise InputError(
                f"{self._source.parent} is a ppo-flat agent for {own.users} users and {own.nodes} "
                f"nodes, not {users} and {nodes}; train it at this size, or use ppo or dqn."
            )

    def __call__(self, situation: Situation) -> Ints:
        """Targets for the situation's problem."""
        problem, layout = situation.problem, self._layout
        self.check(problem.users, problem.nodes, situation.outlook is not None)
        if not problem.users:
            return np.zeros(0, np.int64)
        outlook = situation.outlook if layout.coupled else None
        rollout = Rollout(problem, outlook, layout.sequential, self.best_of)
        heat = np.append(0, np.geomspace(*TEMPERATURES[self.settings.algo], self.best_of - 1))

        def choose() -> Ints:
            scores = scores_of(self._network, rollout.observations, problem.nodes + 1)
            if self.best_of > 1:
                noise = (situation.rng.gumbel(size=scores.shape).T * heat).T
                scores = np.where(scores > MASKED, scores + noise, MASKED)
            return np.asarray(scores.argmax(axis=-1))

        for _ in range(problem.users if layout.sequential else 0):
            rollout.play(choose())
        targets = rollout.targets if layout.sequential else choose()
        best = costs_of(compiled(problem), targets).argmin() if self.best_of > 1 else 0
        return np.array(targets[best])

    @cached_property
    def _network(self) -> nn.Module:
        layout, settings = self._layout, self.settings
        network: nn.Module
        with torch.random.fork_rng(devices=[]):  # leave the caller's random numbers alone
            if layout.sequential:
                network = Scorer(layout.coupled, settings.width, settings.algo == "dqn")
            else:
                spaces = layout.observation_space(), layout.action_space()
                network = ActorCriticPolicy(*spaces, lambda _: 0.0)
        load_weights(network, self._tensors, self._source)
        return network.eval()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_network"}
