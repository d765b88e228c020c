"""What a checkpoint holds beside Lightning's own parts, and how a learner is rebuilt from it."""

from pathlib import Path
from typing import Any

from .._core.files import load_tensors
from .._estimator.record import read_record
from .._glopss.estimator import GLOPSS
from .._pretrained.neural import NeuralGLOPSS
from .._pretrained.table.estimator import TableGLOPSS
from ..unrolling._unrolled import Unrolled
from ..unrolling._unrolled_glopss import UnrolledGLOPSS

SETTINGS_KEY = "glopss_torch_learner"
SETTING_NAMES = ("target", "learning_rate", "layer_discount")

_SHIPPED: dict[str, Any] = {
    kind.__name__: kind for kind in (GLOPSS, NeuralGLOPSS, TableGLOPSS, Unrolled, UnrolledGLOPSS)
}


def learner_arguments(path: Path, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `GraphLearner` that a checkpoint stands for, with the `given` ones."""
    if "estimator" in given:
        try:
            return load_tensors(path).get(SETTINGS_KEY, {}) | given
        except ValueError:  # it may hold objects of the user's, which Lightning can be told to load
            return given
    kind = _SHIPPED.get(read_record(path)["estimator"])
    checkpoint = load_tensors(path)
    if kind is None or "state_dict" not in checkpoint:
        raise ValueError(
            f"{path} is no checkpoint of a shipped estimator; "
            "pass estimator=, or load weights with from_pretrained"
        )
    estimator = kind.from_pretrained(path).requires_grad_().train()
    return {"estimator": estimator, "weights_only": True} | _settings(checkpoint) | given


def _settings(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Those of the learner. An early checkpoint has none, so they are read from its other parts."""
    if SETTINGS_KEY in checkpoint:
        return checkpoint[SETTINGS_KEY]
    schedules = checkpoint.get("lr_schedulers", ())
    rates = [rate for schedule in schedules for rate in schedule["base_lrs"]]
    scores = [state.get("best_model_score") for state in checkpoint.get("callbacks", {}).values()]
    # Only the loss for the optimum can be negative, and only that has a second rate.
    is_optimum = len(rates) > 1 or any(score is not None and score < 0 for score in scores)
    settings: dict[str, Any] = {"target": "optimum" if is_optimum else "truth"}
    if rates:
        settings["learning_rate"] = rates[0]
    return settings


def change_learning_rate(checkpoint: dict[str, Any], first_rate: float) -> None:
    """Scale all stored rates in place, so that the first group's peak is `first_rate`."""
    schedules = checkpoint.get("lr_schedulers", ())
    optimizers = checkpoint.get("optimizer_states", ())
    for schedule, optimizer in zip(schedules, optimizers, strict=False):
        factor = first_rate / schedule.get("base_lrs", [first_rate])[0]
        if factor == 1:
            continue
        for name in ("base_lrs", "_last_lr"):
            schedule[name] = [factor * rate for rate in schedule[name]]
        for group in optimizer["param_groups"]:
            group["lr"] *= factor
            group["initial_lr"] *= factor
