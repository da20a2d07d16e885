"""sb3-contrib's MaskablePPO, for networks that mask their own scores, with a cheaper update."""

from collections.abc import Callable
from typing import Any

import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from stenv.agents.learning.network import ActorCritic

FEWEST_ROWS = 128
"""Of a mini-batch. With fewer, an update costs no less."""

_COLUMNS = ("observations", "actions", "log_probs", "advantages", "returns")
_LOSSES = ("loss", "policy_gradient_loss", "value_loss", "entropy_loss", "approx_kl")


class ScorerPolicy(MaskableActorCriticPolicy):
    """An actor and critic that are the two outputs of one network."""

    def __init__(self, *args: Any, network: Callable[[], ActorCritic], **kwargs: Any) -> None:
        self._network = network
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.mlp_extractor = self._network()  # type: ignore[assignment]
        self.action_net = self.value_net = nn.Identity()  # type: ignore[assignment]
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)

    def forward(
        self, obs: Tensor, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Actions, values and the actions' log-probabilities."""
        scores, values = self.mlp_extractor(obs)
        logs = scores.log_softmax(-1)
        noise = 0 if deterministic else torch.empty_like(logs).exponential_().add_(1e-30).log_()
        actions = (logs - noise).argmax(-1, keepdim=True)  # the Gumbel-max trick
        return actions[..., 0], values, logs.gather(-1, actions).flatten(1).sum(1)


class MaskedPPO(MaskablePPO):
    """Works out each mini-batch's gradient from `update_share` of its steps.

    Most steps turn out as expected, and add little to the gradient. So a step is kept with a
    chance that grows with the size of its advantage, and weighs the inverse of that chance. The
    expected gradient is MaskablePPO's, and with a share of 1 the gradient itself is.
    """

    batch_size: int

    def __init__(self, *args: Any, update_share: float = 1.0, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.update_share = update_share

    def collect_rollouts(self, *args: Any, **kwargs: Any) -> bool:
        """Play, without asking for masks that the network has applied already."""
        return super().collect_rollouts(*args[:4], use_masking=False)  # type: ignore[misc]

    def _update_info_buffer(self, *_: Any, **__: Any) -> None:
        """Validation reports the costs, so episodes' statistics are not gathered."""

    def train(self) -> None:
        """Epochs of gradient steps on the last rollout."""
        policy, records = self.policy, []
        policy.set_training_mode(True)
        self._update_learning_rate(policy.optimizer)
        weights = list(policy.parameters())
        columns = self.columns()
        chances = self.chances(columns[3])
        for _ in range(self.n_epochs):
            for rows in torch.randperm(len(chances), device=self.device).split(self.batch_size):
                losses = self.losses(columns, chances, rows)
                policy.optimizer.zero_grad()
                losses[0].backward()
                nn.utils.clip_grad_norm_(weights, self.max_grad_norm)
                policy.optimizer.step()
                records.append([loss.item() for loss in losses])
        self._n_updates += self.n_epochs
        for name, values in zip(_LOSSES, zip(*records, strict=True), strict=True):
            self.logger.record(f"train/{name}", sum(values) / len(values))

    def columns(self) -> list[Tensor]:
        """The last rollout's `_COLUMNS`, a row for each step."""
        buffer = self.rollout_buffer
        return [buffer.to_torch(getattr(buffer, n), False).flatten(0, 1) for n in _COLUMNS]

    def chances(self, advantages: Tensor) -> Tensor:
        """Each step's chance of being kept. None is below a third of the share."""
        share = max(self.update_share, FEWEST_ROWS / min(self.batch_size, len(advantages)))
        sizes = advantages.abs()
        if share >= 1 or not sizes.mean() > 0:
            return torch.ones_like(sizes)
        chances = sizes + sizes.mean() / 2
        for _ in range(4):  # what the cap at 1 takes from some goes to the others
            chances = (chances * share / chances.mean()).clamp(max=1)
        return chances

    def losses(self, columns: list[Tensor], chances: Tensor, rows: Tensor) -> list[Tensor]:
        """Estimates of `_LOSSES` over the mini-batch `rows`."""
        spread, centre = torch.std_mean(columns[3][rows])
        kept = rows[torch.rand(len(rows), device=rows.device) < chances[rows]]
        if len(kept) < 2:  # only a short last mini-batch can be so unlucky
            kept, chances = rows, torch.ones_like(chances)
        observations, actions, before, advantages, returns = (c[kept] for c in columns)
        advantages = (advantages[:, None] - centre) / (spread + 1e-8)
        scores, values = self.policy.mlp_extractor(observations)
        logs = scores.reshape(*actions.shape, -1).log_softmax(2)  # (steps, agents, actions)
        change = logs.gather(2, actions.long()[..., None])[..., 0] - before.reshape(actions.shape)
        ratio, clip = change.exp(), self.clip_range(self._current_progress_remaining)  # type: ignore[operator]
        each = [
            -torch.minimum(advantages * ratio, advantages * ratio.clamp(1 - clip, 1 + clip)),
            ((values - returns[:, None]) ** 2).expand_as(ratio),
            (logs.exp() * logs).sum(2),
            (ratio - 1 - change).detach(),
        ]
        weights = 1 / chances[kept] / len(rows)
        choice, value, entropy, divergence = torch.stack(each).mean(2) @ weights
        total = choice + self.vf_coef * value + self.ent_coef * entropy
        return [total, choice, value, entropy, divergence]
