"""`glopss train`: one run, in one folder, from a YAML config."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning import LightningDataModule, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger

from .._estimator.base import options_of
from .._estimator.record import load_weights, read_record, write_record
from ..training._collate import by_length
from ..training._data import SyntheticGraphs
from ..training._known import KnownGraphs
from ..training._module import GraphLearner
from .train_pictures import draw_layers, draw_logs

_CONFIG_VERSION = 1
_DESCRIPTION = (
    "Train an estimator from a YAML file, or from a shipped config by its name. "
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
        add(
            "--start_from",
            type=str | None,
            help="Begin a new run with the weights in this file. They must fit model.estimator.",
        )
        add("--threads", type=int, default=1, help="CPU threads; small graphs need only one.")
        add(
            "--known.path",
            type=str | None,
            help="Train on your own graphs, and not on synthetic ones: a folder with signals.csv "
            "and edges.csv in each subfolder, or a .npz with x and adjacency. Of the options "
            "under data, only batch_size then applies.",
        )
        add("--known.val_fraction", type=float, default=0.15, help="Their share for validation.")
        add("--known.test_fraction", type=float, default=0.15, help="Their share for the test.")
        add("--known.directed", type=bool, default=False, help="Whether sources drive targets.")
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
    """Parse LightningCLI's options, train, and write the best weights and the pictures."""
    arguments = _with_shipped_configs(arguments)
    with _for_one_run():
        cli = _CLI(
            GraphLearner,
            SyntheticGraphs,
            args=arguments,
            subclass_mode_model=_names_a_learner(arguments),
            run=False,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            trainer_defaults={"max_epochs": 10, "gradient_clip_val": 1.0, "log_every_n_steps": 10},
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "glopss train", "description": _DESCRIPTION},
        )
        config = yaml.safe_load(cli.parser.dump(cli.config, skip_link_targets=False))
        cli.model.made_by = {"config": config, "seed": cli.config.seed_everything}
        data = _data(cli)
        if cli.config.start_from is not None and not cli.config.resume:
            first = Path(cli.config.start_from)
            estimator = cli.model.estimator
            load_weights(estimator, read_record(first), first, options_of(estimator))
        checkpoint = cli.last if cli.config.resume else None
        cli.trainer.fit(cli.model, data, ckpt_path=checkpoint, weights_only=True)
        best = cli.folder / "best.ckpt"
        cli.trainer.strategy.barrier()  # every process must see whether that was written
        if best.exists():
            _finish(cli, data, best)


def _names_a_learner(arguments: list[str]) -> bool:
    """Whether `model` has a `class_path`, as it must to be a subclass of `GraphLearner`."""
    for before, word in pairwise(["", *arguments]):
        if word.split("=")[0] == "--model.class_path":
            return True
        if before in ("--config", "-c"):
            with suppress(OSError, yaml.YAMLError, TypeError, KeyError):  # the parser will say so
                if "class_path" in yaml.safe_load(Path(word).read_text())["model"]:
                    return True
    return False


def _data(cli: _CLI) -> LightningDataModule:
    if cli.config.known.path is None:
        return cli.datamodule
    options = cli.config.known.as_dict()
    batch_size = cli.config.data.batch_size
    return KnownGraphs(**options, batch_size=batch_size, seed=int(cli.config.seed_everything))


def _finish(cli: _CLI, data: LightningDataModule, best: Path) -> None:
    record = read_record(best)
    cli.model.estimator.load_state_dict(record["weights"])
    if cli.trainer.is_global_zero:
        write_record(record, cli.folder / "weights.pt")
        draw_logs(cli.folder)
        examples = next(by_length(next(iter(data.val_dataloader()))))
        draw_layers(cli.model.estimator, examples, cli.folder)
        print(f"The best weights are in {cli.folder / 'weights.pt'}", file=sys.stderr)
    if not isinstance(data, KnownGraphs):
        return
    (scores,) = cli.trainer.test(cli.model, data, verbose=False)
    if cli.trainer.is_global_zero:
        print(
            f"On the {len(data.parts['test'])} test graph(s): F-score "
            f"{scores['test_f_score']:.3f}, relative error {scores['test_error']:.3g}",
            file=sys.stderr,
        )


@contextmanager
def _for_one_run() -> Iterator[None]:
    """Let a `class_path` name a module in the working folder, and leave the process as it was."""
    threads = torch.get_num_threads()
    folder = os.getcwd()
    sys.path.append(folder)
    try:
        with warnings.catch_warnings():
            for advice in _ADVICE:
                warnings.filterwarnings("ignore", advice)
            yield
    finally:
        del sys.path[-1 - sys.path[::-1].index(folder)]
        torch.set_num_threads(threads)


def _with_shipped_configs(arguments: list[str]) -> list[str]:
    """With a shipped config's path for its name. A file of that name comes first."""
    words = []
    for argument in arguments:
        if argument.startswith("--config="):
            words += argument.split("=", 1)
        else:
            words.append(argument)
    return [
        _config_path(word) if before in ("--config", "-c") else word
        for before, word in pairwise(["", *words])
    ]


def _config_path(name: str) -> str:
    if not name.isidentifier() or Path(name).is_file():
        return name
    package = Path(__file__).parent.parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    shipped = {path.stem: str(path) for path in sorted(folder.glob("*.yaml"))}
    if name not in shipped:
        raise ValueError(f"there is no config {name!r}; pass a file, or {', '.join(shipped)}")
    return shipped[name]
