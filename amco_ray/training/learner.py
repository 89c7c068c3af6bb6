"""The learner, which updates the Q-networks."""

from typing import Any

import torch
from ray.rllib.algorithms.dqn.torch.dqn_torch_learner import DQNTorchLearner
from ray.rllib.core.columns import Columns
from ray.rllib.utils.metrics import NUM_ENV_STEPS_SAMPLED_LIFETIME

from amco_ray.training.modules import NEXT_Q_VALUES, Q_VALUES, Batch

# RLlib times the learning rate and the target syncs by this counter. We give it the number of
# updates, in place of the number of env steps.
UPDATES = NUM_ENV_STEPS_SAMPLED_LIFETIME


class SubsetLearner(DQNTorchLearner):
    """The learner for every method.

    Its loss is the paper's: plain squared TD error, with no double Q, duelling or clipping.
    """

    def compute_loss_for_module(
        self, *, module_id: str, config: Any, batch: Batch, fwd_out: Batch
    ) -> torch.Tensor:
        next_value = fwd_out[NEXT_Q_VALUES].masked_fill(batch[Columns.TERMINATEDS].bool(), 0)
        target = batch[Columns.REWARDS] + config.gamma * next_value
        return (fwd_out[Q_VALUES] - target[:, None]).square().mean()

    def update_quietly(self, batches: dict[str, Batch], timesteps: dict[str, Any]) -> None:
        """Do what `update` does, without the metrics and checks that take 3/4 of its time."""
        self.before_gradient_based_update(timesteps=timesteps)
        losses = []
        for module_id, columns in batches.items():
            batch = {name: torch.from_numpy(values) for name, values in columns.items()}
            outputs = self.module[module_id].forward_train(batch)
            losses.append(
                self.compute_loss_for_module(
                    module_id=module_id, config=self.config, batch=batch, fwd_out=outputs
                )
            )
        for parameter in self._params.values():
            parameter.grad = None
        torch.autograd.backward(losses)
        for module_id in batches:
            self.get_optimizer(module_id).step()
        self.after_gradient_based_update(timesteps=timesteps)

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        # With networks this small, an update is nearly all overhead. Fused Adam removes most of it.
        parameters = self.get_parameters(self.module[module_id])
        self.register_optimizer(
            module_id=module_id,
            optimizer=torch.optim.Adam(parameters, fused=True),
            params=parameters,
            lr_or_lr_schedule=config.lr,
        )

    def _log_steps_trained_metrics(self, batch: Any) -> None:
        """Log nothing. RLlib's step counters would take a quarter of each update's time."""

    def before_gradient_based_update(self, *, timesteps: dict[str, Any]) -> None:
        super().before_gradient_based_update(timesteps=timesteps)
        # RLlib's checkpoints do not say when the targets were last synced. That is worked out from
        # the number of updates, so that a resumed run syncs them when an unbroken one would.
        interval = self.config.target_network_update_freq
        last_sync = (timesteps[UPDATES] - 1) // interval * interval
        self.last_update_ts_by_mid.update(dict.fromkeys(self.module.keys(), last_sync))
