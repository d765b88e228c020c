"""Two hidden hubs, each tied with weight 5 to 8 of 24 nodes; 2,000 signals, noise 0.1."""

import time

import pandas as pd
from sklearn.metrics import roc_auc_score

from glopss_torch import GLOPSS, LatentLaplacian, NeuralGLOPSS
from glopss_torch.metrics import f_score
from glopss_torch.synthetic import FAMILIES

from ..harness import Report, Rows, draw
from ..methods import DEGREES, Method
from .real import partial_correlation


def run(quick: bool) -> Rows:
    count = 1 if quick else 32
    setting = {"num_hidden": 0, "num_signals": 2000, "noise": 0.1}
    neural = NeuralGLOPSS.from_pretrained().requires_grad_(False)
    families = FAMILIES[3:4] if quick else FAMILIES[:4]
    for family in families:
        tuning, test = (
            draw(use, count, family, 24, num_hubs=2, **setting) for use in ("tuning", "test")
        )
        tuned = Method(lambda x, degree: GLOPSS(degree)(x), DEGREES).tuned(*tuning[:2])
        ridges = (0.001, 0.01, 0.03, 0.1, 0.3, 1.0)
        partial = Method(lambda x, ridge: partial_correlation(x, ridge).relu(), ridges)
        rivals = {"tuned `GLOPSS`": tuned, "tuned partial correlation": partial.tuned(*tuning[:2])}
        plain = draw("test", count, family, 24, **setting).x
        for x, truth, ties, without in zip(*test, plain, strict=True):
            start = time.perf_counter()
            graph = LatentLaplacian()(x)
            seconds = time.perf_counter() - start
            yield {
                "family": family,
                "F: `LatentLaplacian`": float(f_score(graph, truth)),
                "F: weights for smooth signals": float(f_score(neural(x), truth)),
                **{f"F: {name}": score([x], [truth])[0] for name, score in rivals.items()},
                "AUC of the hubs' neighbours": roc_auc_score(
                    ties.sum(1) > 0, graph.hidden_weights.sum(1)
                ),
                "finds both hubs": float(graph.num_hidden == 2),
                "finds none where none is": float(LatentLaplacian()(without).num_hidden == 0),
                "seconds": seconds,
            }


def report(results: pd.DataFrame) -> Report:
    table = results.groupby("family", sort=False).mean()
    table.loc["mean"] = table.mean()
    return {"hubs": table}
