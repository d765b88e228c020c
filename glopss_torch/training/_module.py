"""The losses and the optimiser."""

import math
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor

from .._core.checks import check_choice, check_positive
from .._core.files import load_tensors
from .._core.processes import close_group_at_exit
from .._estimators.base import Estimator
from .._estimators.neural import NeuralGLOPSS, NeuralGraph
from .._estimators.trainable import RECORD_KEY, Trainable, read_record
from .._estimators.unrolled import UnrolledGLOPSS
from .._graph import Graph
from ..metrics import f_score, relative_error
from ._optimizer import OrthogonalAdam

_SETTINGS, _SETTING_NAMES = "glopss_torch_learner", ("target", "learning_rate", "layer_discount")
_WARM_UP = 0.03  # the fraction of the steps over which the learning rate rises
_EXACT = 3e-4  # errors well below this earn little more, so training attends to the hard graphs

# Steps change only the path, but α, β and γ move its end. Near the optimum, the optimiser's noise
# in them would undo all that the steps gain, so there they learn at this fraction of the rate.
_PENALTY_RATE = 0.01


class GraphLearner(LightningModule):
    """Train `UnrolledGLOPSS` or `NeuralGLOPSS` on batches of `(x, adjacency)`.

    It logs `train_loss`, `val_loss`, `val_error` and `val_f_score`. Its checkpoints can be
    passed to the estimator's `from_pretrained`.

    Args:
        estimator: What to train.
        target: `"optimum"` for a faster solver, or `"truth"` for a better estimator.
        learning_rate: The peak. It warms up, then falls to zero along a cosine.
        layer_discount: Each layer's loss counts this times the next one's. At 0, only the last.
    """

    def __init__(
        self,
        estimator: Estimator,
        *,
        target: str = "truth",
        learning_rate: float = 0.01,
        layer_discount: float = 0.0,
    ) -> None:
        super().__init__()
        check_choice("target", target, ("optimum", "truth"))
        check_positive("learning_rate", learning_rate)
        check_positive("layer_discount", layer_discount, or_zero=True)
        kind = UnrolledGLOPSS if target == "optimum" else Trainable
        if not (isinstance(estimator, Trainable) and isinstance(estimator, kind)):
            raise TypeError(
                f"{type(estimator).__name__} cannot be trained for target={target!r}; use "
                "UnrolledGLOPSS for either target, or NeuralGLOPSS for 'truth'"
            )
        self.estimator, self.target = estimator, target
        self.learning_rate, self.layer_discount = learning_rate, layer_discount

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Graph:
        return self.estimator(x, mask)

    def loss(self, graph: Graph, target: Tensor) -> Tensor:
        """The loss of one layer's graphs, one value for each. Override it to try another."""
        if self.target == "optimum":
            return (relative_error(graph, target) + _EXACT).log()
        if not isinstance(graph, NeuralGraph):
            return _error_in_shape(graph.adjacency, target).square()
        is_edge = (target > 0).to(graph.probability)
        # Written out, since CUDA's autocast refuses `binary_cross_entropy`.
        right = torch.where(is_edge > 0, graph.probability, 1 - graph.probability)
        entropy = -right.float().clamp_min(1e-30).log().sum((-2, -1))
        if getattr(self.estimator, "inputs", None) == "table":
            return entropy / target.shape[-1]  # a count of edges here would spoil the calibration
        per_edge = entropy / is_edge.sum((-2, -1)).clamp_min(1)
        return per_edge + _error_in_shape(graph._expected, target).square()

    def training_step(self, batch: tuple[Tensor, Tensor], batch_index: int) -> Tensor:
        x, target = batch[0], self._target(*batch)
        graphs = self.estimator.layers(x)[::-1] if self.layer_discount else [self(x)]
        weights = [self.layer_discount**depth for depth in range(len(graphs))]
        losses = torch.stack([self.loss(graph, target).mean() for graph in graphs])
        self.log("train_loss", losses[0], prog_bar=True)
        return (losses * losses.new_tensor(weights)).sum() / sum(weights)

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_index: int) -> None:
        # Not `forward`, which would warn of what the scores say anyway.
        graph, target = self.estimator.layers(batch[0])[-1], self._target(*batch)
        error = relative_error if self.target == "optimum" else _error_in_shape
        scores = {
            "val_loss": self.loss(graph, target).mean(),
            "val_error": error(graph.adjacency, target).mean(),
            "val_f_score": f_score(graph, target).mean(),
        }
        self.log_dict(scores, prog_bar=True, sync_dist=True, batch_size=len(target))

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} would round the weights' small steps away; "
                "use '32-true', '16-mixed' or 'bf16-mixed'"
            )
        close_group_at_exit()

    def configure_optimizers(self) -> Any:
        steps = self.trainer.estimated_stepping_batches

        def fraction(step: int) -> float:
            if math.isinf(steps) or steps < 1:
                return 1.0
            rising = (step + 1) / (_WARM_UP * steps + 1)
            return min(rising, (1 + math.cos(math.pi * min(step / steps, 1))) / 2)

        optimizer = OrthogonalAdam(self._groups(), self.learning_rate, betas=(0.9, 0.99))
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, fraction)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[RECORD_KEY] = self.estimator._record()
        checkpoint[_SETTINGS] = {name: getattr(self, name) for name in _SETTING_NAMES}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on at this module's learning rate, where Lightning would restore the stored one."""
        for schedule, optimizer in zip(
            checkpoint.get("lr_schedulers", ()),
            checkpoint.get("optimizer_states", ()),
            strict=False,
        ):
            if (
                factor := self.learning_rate / schedule.get("base_lrs", [self.learning_rate])[0]
            ) != 1:
                for name in ("base_lrs", "_last_lr"):
                    schedule[name] = [factor * rate for rate in schedule[name]]
                for group in optimizer["param_groups"]:
                    group.update(lr=factor * group["lr"], initial_lr=factor * group["initial_lr"])

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **options: Any) -> Self:
        """As Lightning's, but a checkpoint's path is all that it needs. It runs no stored code."""
        if "estimator" not in options:
            record = read_record(path := Path(checkpoint_path))
            kinds: dict[str, Any] = {kind.__name__: kind for kind in (UnrolledGLOPSS, NeuralGLOPSS)}
            if record["estimator"] not in kinds or "state_dict" not in (
                stored := load_tensors(path)
            ):
                raise ValueError(
                    f"{path} is no checkpoint of a shipped estimator; "
                    "pass estimator=, or load weights with from_pretrained"
                )
            estimator = kinds[record["estimator"]].from_pretrained(path).train()
            options = {"estimator": estimator, "weights_only": True} | _settings(stored) | options
        return super().load_from_checkpoint(checkpoint_path, *args, **options)

    def _groups(self) -> list[dict[str, Any]]:
        layers = self.estimator
        if not (isinstance(layers, UnrolledGLOPSS) and layers.warm_start) or self.target == "truth":
            return [{"params": list(self.parameters())}]
        penalties = layers.schedule.log_penalties
        return [
            {"params": [each for each in self.parameters() if each is not penalties]},
            {"params": [penalties], "lr": _PENALTY_RATE * self.learning_rate},
        ]

    def _target(self, x: Tensor, adjacency: Tensor) -> Tensor:
        if self.target == "truth":
            return adjacency
        assert isinstance(self.estimator, UnrolledGLOPSS)
        return self.estimator.optimum(x.detach()).adjacency


def _settings(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Those of the learner. An early checkpoint has none, so they are read from its other parts."""
    if _SETTINGS in checkpoint:
        return checkpoint[_SETTINGS]
    rates = [rate for each in checkpoint.get("lr_schedulers", ()) for rate in each["base_lrs"]]
    scores = [each.get("best_model_score") for each in checkpoint.get("callbacks", {}).values()]
    # Only the loss for the optimum can be negative, and only that has a second rate.
    optimum = len(rates) > 1 or any(score is not None and score < 0 for score in scores)
    return {"target": "optimum" if optimum else "truth"} | (
        {"learning_rate": rates[0]} if rates else {}
    )


def _error_in_shape(weights: Tensor, truth: Tensor) -> Tensor:
    """The relative error once both sum to 1, since signals of any scale give the same graph."""
    weights, truth = (w / w.sum((-2, -1), keepdim=True).clamp_min(1e-12) for w in (weights, truth))
    size = truth.norm(dim=(-2, -1))
    return (weights - truth).norm(dim=(-2, -1)) / size.where(size > 0, 1.0)
