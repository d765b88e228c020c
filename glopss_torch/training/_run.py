"""`glopss train`: one run, in one folder, from a YAML config."""

import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import yaml
from lightning import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from matplotlib.figure import Figure

from .._core.files import replacing
from .._estimators.trainable import RECORD_KEY, read_record
from ._data import SyntheticGraphs
from ._module import GraphLearner

_CONFIG_VERSION = 1
_DESCRIPTION = (
    "Train an unrolled estimator from a YAML file, or from a shipped config by its name. "
    "Example: glopss train --config quick --output runs/mine --model.learning_rate 0.03"
)
_ADVICE = (  # Lightning's, which does not apply to small graphs that are drawn on the fly
    ".*args parameter is intended to run from within Python",
    ".*does not have many workers",
    ".*Checkpoint directory .* exists and is not empty",
    ".*smaller than the logging interval",
    ".*isinstance.treespec, LeafSpec",
)


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--version", type=int, default=_CONFIG_VERSION, help="The config's format version.")
        add("--output", type=str, default="runs/default", help="The folder of the run.")
        add("--resume", action="store_true", help="Go on from last.ckpt in that folder.")
        add("--threads", type=int, default=1, help="CPU threads; small graphs need only one.")
        parser.link_arguments("seed_everything", "data.seed", compute_fn=int)

    def before_instantiate_classes(self) -> None:
        if self.config.version > _CONFIG_VERSION:
            raise ValueError(f"the config has version {self.config.version}; upgrade glopss-torch")
        self.folder = Path(self.config.output)
        self.last = self.folder / "last.ckpt"
        if self.config.resume and not self.last.exists():
            raise FileNotFoundError(f"there is no {self.last} to resume; leave out --resume")
        if self.config.resume:
            read_record(self.last)
        elif self.last.exists():
            raise FileExistsError(f"{self.folder} holds a run; add --resume, or change --output")
        torch.set_num_threads(self.config.threads)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        self.trainer_defaults["callbacks"] = [
            ModelCheckpoint(self.folder, "best", monitor="val_loss", enable_version_counter=False),
            ModelCheckpoint(self.folder, "last", enable_version_counter=False),
        ]
        if self.config.trainer.accelerator == "auto" and MPSAccelerator.is_available():
            print("training on the CPU, since Apple's GPU has no float64", file=sys.stderr)
            kwargs["accelerator"] = "cpu"
        if self.config.trainer.logger is None:
            kwargs["logger"] = CSVLogger(self.folder, "logs", flush_logs_every_n_steps=10)
        return super().instantiate_trainer(**kwargs)


def train(arguments: list[str]) -> None:
    with warnings.catch_warnings():
        for advice in _ADVICE:
            warnings.filterwarnings("ignore", advice)
        cli = _CLI(
            GraphLearner,
            SyntheticGraphs,
            args=_with_shipped_configs(arguments),
            run=False,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            trainer_defaults={"max_epochs": 10, "gradient_clip_val": 1.0, "log_every_n_steps": 10},
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "glopss train", "description": _DESCRIPTION},
        )
        config = yaml.safe_load(cli.parser.dump(cli.config, skip_link_targets=False))
        cli.model.estimator._made_by = {"config": config, "seed": cli.config.seed_everything}
        checkpoint = cli.last if cli.config.resume else None
        cli.trainer.fit(cli.model, cli.datamodule, ckpt_path=checkpoint, weights_only=True)
    if cli.trainer.is_global_zero and (best := cli.folder / "best.ckpt").exists():
        with replacing(cli.folder / "weights.pt") as temporary, temporary.open("wb") as file:
            torch.save({RECORD_KEY: read_record(best)}, file)
        _plot(cli.folder)
        print(f"The best weights are in {cli.folder / 'weights.pt'}", file=sys.stderr)


def _with_shipped_configs(arguments: list[str]) -> list[str]:
    """With a shipped config's path for its name. A file of that name comes first."""
    package = Path(__file__).parent.parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    shipped = {path.stem: str(path) for path in sorted(folder.glob("*.yaml"))}
    words = [
        w
        for each in arguments
        for w in (each.split("=", 1) if each.startswith("--config=") else [each])
    ]
    for place, name in enumerate(words[1:], 1):
        if (
            words[place - 1] in ("--config", "-c")
            and name.isidentifier()
            and not Path(name).is_file()
        ):
            if name not in shipped:
                raise ValueError(
                    f"there is no config {name!r}; pass a file, or {', '.join(shipped)}"
                )
            words[place] = shipped[name]
    return words


def _plot(folder: Path) -> None:
    """Draw the logs of every start of this run."""
    paths = sorted(folder.glob("logs/*/metrics.csv"), key=lambda path: path.stat().st_mtime)
    if not paths:
        return
    logs = pd.concat(map(pd.read_csv, paths)).groupby("step").last()
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = {
        "loss": ("train_loss", "val_loss"),
        "relative error": ("val_error",),
        "F-score": ("val_f_score",),
    }
    for axes, (label, names) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for name in logs.columns.intersection(names):
            style = {"color": "silver"} if name == "train_loss" else {"marker": ".", "zorder": 3}
            axes.plot(logs[name].dropna(), label=name, **style)
        axes.set(xlabel="step", ylabel=label, yscale="log" if "error" in label else "linear")
        axes.legend()
    with replacing(folder / "training.png") as temporary:
        figure.savefig(temporary, dpi=120)
