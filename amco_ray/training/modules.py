"""The Q-networks as RLModules. They differ only in how outputs map to actions."""

import itertools
from typing import Any

import torch
from ray.rllib.core.columns import Columns
from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.apis import InferenceOnlyAPI, QNetAPI, TargetNetworkAPI
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor, nn
from torch.nn import functional

from amco_ray.policy.file import Method
from amco_ray.policy.rank_features import OFFERED

Batch = dict[str, Any]
# These two are RLlib's keys for a DQN module's outputs.
Q_VALUES = "qf_preds"
NEXT_Q_VALUES = "qf_target_next_preds"
_NOT_OFFERED = -1e9  # the Q-value of a candidate that must never be chosen


class QModule(TorchRLModule, InferenceOnlyAPI, QNetAPI, TargetNetworkAPI):
    """An evaluation network and its target network. Subclasses say what their outputs mean.

    `model_config` has the layers' `widths`, the run's `seed`, the module's `station`, the recipe's
    `top_k` and `gamma`, and `explore`, which is the chance of a random action.
    """

    def setup(self) -> None:
        # RLlib builds modules in an order that differs between processes, so each has its own seed.
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.model_config["seed"] << 16 | self.model_config["station"])
            layers: list[nn.Module] = []
            for inputs, outputs in itertools.pairwise(self.model_config["widths"]):
                layers += [nn.Linear(inputs, outputs), nn.ReLU()]
        self.evaluation = nn.Sequential(*layers[:-1])  # no ReLU follows the last layer

    def greedy_actions(self, q: Tensor) -> Tensor:
        """The greedy action for each row of Q-values."""
        raise NotImplementedError

    def value_of_actions(self, q: Tensor, actions: Tensor) -> Tensor:
        """For each row, the Q-values that stand for its action, as [rows, values]."""
        raise NotImplementedError

    def best_value(self, q: Tensor) -> Tensor:
        """For each row, the value of its greedy action."""
        return q.amax(1)

    def q_values(self, network: nn.Module, observations: Tensor) -> Tensor:
        return network(observations)

    def compute_q_values(self, batch: Batch) -> Batch:
        return {Q_VALUES: self.q_values(self.evaluation, batch[Columns.OBS])}

    def forward_target(self, batch: Batch) -> Batch:
        return {Q_VALUES: self.q_values(self.target, batch[Columns.OBS])}

    def _forward(self, batch: Batch, **kwargs: Any) -> Batch:
        return {Columns.ACTIONS: self.greedy_actions(self.compute_q_values(batch)[Q_VALUES])}

    def _forward_exploration(self, batch: Batch, **kwargs: Any) -> Batch:
        q = self.compute_q_values(batch)[Q_VALUES]
        # A row that explores gets random Q-values for all the actions that are on offer.
        explores = torch.rand(len(q), 1) < self.model_config["explore"]
        q = torch.where(explores & (q > _NOT_OFFERED), torch.rand_like(q), q)
        return {Columns.ACTIONS: self.greedy_actions(q)}

    def _forward_train(self, batch: Batch, **kwargs: Any) -> Batch:
        """The value of each action taken, and of the target network's best next action."""
        q = self.value_of_actions(self.compute_q_values(batch)[Q_VALUES], batch[Columns.ACTIONS])
        if not self.model_config["gamma"]:
            return {Q_VALUES: q, NEXT_Q_VALUES: torch.zeros(len(q))}
        with torch.no_grad():
            next_q = self.forward_target({Columns.OBS: batch[Columns.NEXT_OBS]})[Q_VALUES]
        return {Q_VALUES: q, NEXT_Q_VALUES: self.best_value(next_q)}

    def make_target_networks(self) -> None:
        self.target = make_target_network(self.evaluation)

    def get_target_network_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return [(self.evaluation, self.target)]

    def get_non_inference_attributes(self) -> list[str]:
        return ["target"]


class SubsetModule(QModule):
    """ADQN's network, which has an output for each non-empty subset of the workers.

    Output i is the subset whose bits spell i + 1.
    """

    def greedy_actions(self, q: Tensor) -> Tensor:
        workers = torch.arange(q.shape[1].bit_length())
        subset_bits = q.argmax(1, keepdim=True) + 1
        return ((subset_bits >> workers) & 1).to(torch.int8)

    def value_of_actions(self, q: Tensor, actions: Tensor) -> Tensor:
        workers = torch.arange(actions.shape[1])
        subset_bits = (actions.long() << workers).sum(1, keepdim=True)
        return q.gather(1, subset_bits - 1)


class PartnerModule(QModule):
    """DRLCoEdge's network, which has an output for each worker that might join the local one."""

    def greedy_actions(self, q: Tensor) -> Tensor:
        actions = functional.one_hot(q.argmax(1), q.shape[1]).to(torch.int8)
        actions[:, self.model_config["station"]] = 1
        return actions

    def value_of_actions(self, q: Tensor, actions: Tensor) -> Tensor:
        # The output that counts is the partner's, or the local worker's if it works alone.
        preference = 2 * actions.long()
        preference[:, self.model_config["station"]] = 1
        return q.gather(1, preference.argmax(1, keepdim=True))


class TopKModule(QModule):
    """SMCoEdge's network, which has an output for each worker.

    The k best workers are used, and each of their outputs learns from the same reward.
    """

    def greedy_actions(self, q: Tensor) -> Tensor:
        best = q.topk(self.model_config["top_k"]).indices
        return torch.zeros_like(q, dtype=torch.int8).scatter(1, best, 1)

    def value_of_actions(self, q: Tensor, actions: Tensor) -> Tensor:
        return q[actions.bool()].reshape(len(q), -1)

    def best_value(self, q: Tensor) -> Tensor:
        return q.topk(self.model_config["top_k"]).values.mean(1)


class RankModule(QModule):
    """adqn-rank's network, which has one output, and scores each candidate subset in turn."""

    def q_values(self, network: nn.Module, observations: Tensor) -> Tensor:
        q = network(observations).squeeze(-1)
        return q.masked_fill(observations[..., OFFERED] == 0, _NOT_OFFERED)

    def greedy_actions(self, q: Tensor) -> Tensor:
        return q.argmax(1)

    def value_of_actions(self, q: Tensor, actions: Tensor) -> Tensor:
        return q.gather(1, actions.long()[:, None])


MODULES: dict[Method, type[QModule]] = {
    "adqn": SubsetModule,
    "drl-coedge": PartnerModule,
    "sm-coedge": TopKModule,
    "adqn-rank": RankModule,
}
