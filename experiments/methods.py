"""Every method as a function from signals to weights, and one way to tune them all."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from glopss_torch import GLOPSS, LatentLaplacian, NeuralGLOPSS, UnrolledGLOPSS
from glopss_torch.metrics import f_score

from .baselines import conic, log_degree, signals

DEGREES = (2, 3, 4.5, 6.5, 9, 13)
THRESHOLDS = (1e-3, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7)


class Method(NamedTuple):
    learn: Callable[[Tensor, Any], Any]  # from one graph's signals and a setting
    settings: Sequence[Any] = (None,)
    thresholds: Sequence[float] = THRESHOLDS  # shares of the largest weight

    def weights(self, x: Sequence[Tensor] | Tensor, setting: Any) -> list[Tensor]:
        with torch.no_grad():
            found = (self.learn(each, setting) for each in x)
            return [torch.as_tensor(getattr(w, "adjacency", w)) for w in found]

    def tuned(self, x: Any, truth: Any) -> Callable[[Any, Any], list[float]]:
        """F-scores on further graphs, at the setting and threshold that are best on these."""
        choices = list(product(range(len(self.settings)), self.thresholds))
        if len(choices) > 1:
            found = [self.weights(x, setting) for setting in self.settings]
            choices.sort(key=lambda choice: -sum(_scores(found[choice[0]], truth, choice[1])))
        index, threshold = choices[0]
        return lambda x, truth: _scores(self.weights(x, self.settings[index]), truth, threshold)


def _scores(found: list[Tensor], truth: Any, threshold: float) -> list[float]:
    scores = (f_score(w, true, threshold=threshold) for w, true in zip(found, truth, strict=True))
    return [score for batch in scores for score in batch.reshape(-1).tolist()]


def distances(x: Tensor, degree: float = 6) -> Tensor:
    """Scaled so that α = β = γ = 1 gives about that degree. The reduced problem's cost is z/4."""
    return UnrolledGLOPSS(1, degree=degree).distances(x)


def unrolled(**options: Any) -> UnrolledGLOPSS:
    """The shipped layers, without their warning, since the studies measure the error."""
    return UnrolledGLOPSS.from_pretrained(**options).train()


def all_methods() -> dict[str, Method]:
    """Each method that has anything to tune gets six settings and the same thresholds."""

    def on_distances(solver: Callable[[np.ndarray], np.ndarray]) -> Method:
        return Method(lambda x, degree: solver(distances(x, degree).numpy()), DEGREES)

    def on_signals(learn: Callable[..., np.ndarray], *grids: Sequence[float]) -> Method:
        """With a mean squared norm of 1 for a node, so that a grid suits every scale."""
        return Method(
            lambda x, at: learn((x / x.norm() * len(x) ** 0.5).numpy(), *at), list(product(*grids))
        )

    layers = {degree: unrolled(degree=degree) for degree in DEGREES}
    neural = NeuralGLOPSS.from_pretrained()
    return {
        "GLOPSS": Method(lambda x, degree: GLOPSS(degree)(x), DEGREES),
        "UnrolledGLOPSS": Method(lambda x, degree: layers[degree](x), DEGREES),
        "NeuralGLOPSS": Method(lambda x, _: neural(x), thresholds=(0,)),
        "LatentLaplacian": Method(lambda x, _: LatentLaplacian()(x), thresholds=(0,)),
        "Gsm-GL": on_distances(lambda z: conic.gsm(z, "column_sparse", solver="SCS").adjacency),
        "Gsm-LR": on_distances(lambda z: conic.gsm(z, "low_rank", solver="SCS").adjacency),
        "log-degree, PDGL": on_distances(lambda z: log_degree.pdgl(z / 4)),
        "log-degree, pADMM-GL": on_distances(
            lambda z: log_degree.after(log_degree.padmm(z / 4), 300)
        ),
        "log-degree, FDPG": on_distances(lambda z: log_degree.after(log_degree.fdpg(z / 4), 200)),
        "GL-SigRep": on_signals(
            lambda x, a, ratio: signals.gl_sigrep(x, a, a * ratio, 5, 50),
            (0.01, 0.3),
            (0.15, 0.4, 1),
        ),
        "JH-GSR": on_signals(conic.jh_gsr, (3, 10, 30), (10, 100)),
        "graphical lasso": on_signals(signals.glasso, (0.01, 0.03, 0.06, 0.1, 0.15, 0.25)),
        "latent graphical lasso": on_signals(signals.latent_glasso, (0.02, 0.06, 0.15), (0.5, 2)),
        "correlation": on_signals(signals.correlation),
    }
