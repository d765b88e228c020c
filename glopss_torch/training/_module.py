"""The Lightning module: the losses, the scores and the optimiser."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn

from .._core.checks import check_choice, check_positive
from .._core.processes import close_group_at_exit
from .._estimator.base import rate_groups, record_of, tags_of, truth_loss
from .._estimator.losses import error_in_shape, undirected
from .._estimator.record import RECORD_KEY
from .._graph import Graph
from .._pretrained.base import Pretrained
from ..metrics import f_score
from ..unrolling._unrolled import Unrolled
from ._checkpoints import SETTING_NAMES, SETTINGS_KEY, change_learning_rate, learner_arguments
from ._collate import Examples, by_length, is_shared, without_repeat
from ._optimizer import OrthogonalAdam

_WARM_UP = 0.03  # the fraction of the steps over which the learning rate rises
_EXACT = 3e-4  # errors well below this earn little more, so training attends to the hard graphs
_PATIENCE = 10  # first steps without any gradient, after which a run stops


class _Scores(NamedTuple):
    """Each has a value for every graph."""

    loss: Tensor
    error: Tensor
    f_score: Tensor


class GraphLearner(LightningModule):
    """Train any estimator that has parameters.

    A batch is `(x, adjacency)` or `(x, adjacency, mask)`, and padding counts in no loss or score.
    For `target="optimum"`, the adjacency may be None, and a batch may be `x` alone.
    It logs `train_loss`, and `loss`, `error` and `f_score` after `val_` and after `test_`. Its
    checkpoints can be passed to the estimator's `from_pretrained`.

    Args:
        estimator: What to train. For the truth, the `tol` of unrolled layers is set to None, since
            they are then meant to leave the optimum.
        target: `"optimum"` for a faster solver, or `"truth"` for a better estimator.
        learning_rate: The peak. It warms up, then falls to zero along a cosine.
        layer_discount: Each layer's loss counts this times the next one's. At 0, only the last.

    Attributes:
        made_by: What the checkpoints record of the run, such as its config.
    """

    made_by: dict[str, Any] | None = None
    _steps_without_gradient: int | None = 0  # None once there has been one

    def __init__(
        self,
        estimator: nn.Module,
        *,
        target: str = "truth",
        learning_rate: float = 0.01,
        layer_discount: float = 0.0,
    ) -> None:
        super().__init__()
        check_choice("target", target, ("optimum", "truth"))
        check_positive("learning_rate", learning_rate)
        check_positive("layer_discount", layer_discount, or_zero=True)
        name = type(estimator).__name__
        if not isinstance(estimator, nn.Module) or next(estimator.parameters(), None) is None:
            raise TypeError(
                f"{name} cannot be trained, as it has no parameters; "
                "pass one that has, such as GLOPSS(learnable=True) or UnrolledGLOPSS()"
            )
        if target == "optimum" and not hasattr(estimator, "optimum"):
            raise TypeError(
                f"{name} cannot be trained for target='optimum', as it has no method `optimum`; "
                "use target='truth', or UnrolledGLOPSS or Unrolled"
            )
        self.estimator: Any = estimator
        self.target = target
        self.learning_rate = learning_rate
        self.layer_discount = layer_discount

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Graph:
        return self.estimator(x, mask)

    def loss(self, graph: Graph, target: Tensor) -> Tensor:
        """The loss of one layer's graphs, one value for each. Override it to try another."""
        if self.target == "optimum":
            return (_relative_error(graph.adjacency, target) + _EXACT).log()
        return truth_loss(self.estimator, graph, target)

    def training_step(self, batch: Sequence[Tensor], batch_index: int) -> Tensor:
        by_layer = torch.cat([self._losses(examples) for examples in by_length(batch)], 1).mean(1)
        if not by_layer.requires_grad and torch.is_grad_enabled():
            raise ValueError(self._no_gradient("its graph does not depend on them in autograd"))
        self.log("train_loss", by_layer[0], prog_bar=True)
        shares = [self.layer_discount**depth for depth in range(len(by_layer))]
        return (by_layer * by_layer.new_tensor(shares)).sum() / sum(shares)

    def validation_step(self, batch: Sequence[Tensor], batch_index: int) -> None:
        self._log_scores("val", batch, batch_index, self._loader("val_dataloaders"))

    def test_step(self, batch: Sequence[Tensor], batch_index: int) -> None:
        self._log_scores("test", batch, batch_index, self._loader("test_dataloaders"))

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} would round the weights' small steps away; "
                "use '32-true', '16-mixed' or 'bf16-mixed'"
            )
        close_group_at_exit(self.trainer.num_devices * self.trainer.num_nodes)
        if stage != "fit":
            return
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(self._no_gradient("they are frozen; call estimator.requires_grad_()"))
        self.estimator.train()  # pretrained weights come in evaluation mode
        for part in self.estimator.modules():
            if isinstance(part, Pretrained):
                part.mark_as_trained()
        if self.target == "truth" and isinstance(self.estimator, Unrolled):
            self.estimator.tol = None

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if self._steps_without_gradient is None:
            return
        gradients = [parameter.grad for parameter in self.parameters()]
        if any(gradient is not None and gradient.any() for gradient in gradients):
            self._steps_without_gradient = None
            return
        self._steps_without_gradient += 1
        if self._steps_without_gradient >= min(_PATIENCE, self._planned_steps() or _PATIENCE):
            raise ValueError(
                self._no_gradient(
                    "their gradient has been zero in every step; check that they affect the "
                    "graph, and that it has edges, since an absent edge has no gradient"
                )
            )

    def configure_optimizers(self) -> Any:
        steps = self._planned_steps()

        def fraction(step: int) -> float:
            if steps is None:
                return 1.0
            rising = (step + 1) / (_WARM_UP * steps + 1)
            return min(rising, (1 + math.cos(math.pi * min(step / steps, 1))) / 2)

        groups = [
            {"params": parameters, "lr": factor * self.learning_rate}
            for factor, parameters in rate_groups(self, self.target).items()
        ]
        optimizer = OrthogonalAdam(groups, self.learning_rate, betas=(0.9, 0.99))
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, fraction)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[RECORD_KEY] = record_of(self.estimator, self.made_by)
        checkpoint[SETTINGS_KEY] = {name: getattr(self, name) for name in SETTING_NAMES}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on at this module's learning rate, where Lightning would restore the stored one."""
        change_learning_rate(
            checkpoint, self.learning_rate * next(iter(rate_groups(self, self.target)))
        )

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **options: Any) -> Self:
        """As Lightning's, and it runs no stored code.

        For a shipped estimator the path is all that it needs. For your own, pass `estimator=`.
        """
        if isinstance(checkpoint_path, str | Path) and Path(checkpoint_path).is_file():
            options = learner_arguments(Path(checkpoint_path), options)
        return super().load_from_checkpoint(checkpoint_path, *args, **options)

    def _losses(self, examples: Examples) -> Tensor:
        """`[layers, graphs]`, the last layer first."""
        if self.layer_discount and tags_of(self.estimator).is_layered:
            graphs = self.estimator.layers(examples.x, examples.mask)[::-1]
        else:
            graphs = [self(examples.x, examples.mask)]
        target = self._target(examples)
        return torch.stack([self.loss(graph, target).reshape(-1) for graph in graphs])

    def _loader(self, name: str) -> Any:
        """The trainer's loader of that name, or None if a step is called with no trainer."""
        loader = getattr(self._trainer, name, None)
        return loader[0] if isinstance(loader, list) and loader else loader

    def _log_scores(self, stage: str, batch: Any, batch_index: int, loader: Any) -> None:
        """Means over the graphs. Among processes, those that the sampler repeats count once."""
        scores = []
        for examples in by_length(without_repeat(batch, batch_index, loader)):
            scores.append(torch.stack([values.reshape(-1) for values in self._scores(examples)]))
        count = sum(part.shape[1] for part in scores)
        totals = torch.zeros(len(_Scores._fields) + 1, device=self.device)
        totals[-1] = count
        for part in scores:
            totals[:-1] += part.sum(1).to(totals)
        if is_shared(loader):  # so every process comes here equally often
            totals = self.trainer.strategy.reduce(totals, reduce_op="sum")
        count = int(totals[-1])
        for name, total in zip(_Scores._fields, totals, strict=False):
            self.log(
                f"{stage}_{name}", total / count, prog_bar=True, sync_dist=True, batch_size=count
            )

    def _scores(self, examples: Examples) -> "_Scores":
        if isinstance(self.estimator, Unrolled):  # whose `forward` would warn of a poor score
            graph = self.estimator.layers(examples.x, examples.mask)[-1]
        else:
            graph = self(examples.x, examples.mask)
        target = self._target(examples)
        error = _relative_error if self.target == "optimum" else error_in_shape
        return _Scores(
            loss=self.loss(graph, target),
            error=error(graph.adjacency, undirected(target)),
            f_score=f_score(graph, undirected(target)),
        )

    def _target(self, examples: Examples) -> Tensor:
        if self.target == "truth":
            if examples.truth is None:
                raise ValueError("a batch has no adjacency; give one, or use target='optimum'")
            if examples.truth.is_floating_point():
                return examples.truth
            return examples.truth.float()
        return self.estimator.optimum(examples.x.detach(), examples.mask).adjacency

    def _planned_steps(self) -> float | None:
        steps = self.trainer.estimated_stepping_batches
        return None if math.isinf(steps) or steps < 1 else steps

    def _no_gradient(self, reason: str) -> str:
        return f"no parameter of {type(self.estimator).__name__} gets a gradient: {reason}"


def _relative_error(weights: Tensor, target: Tensor) -> Tensor:
    """That of `metrics`, but zero for a graph with no edge to find."""
    size = target.norm(dim=(-2, -1))
    return (weights - target).norm(dim=(-2, -1)) / size.where(size > 0, 1.0)
