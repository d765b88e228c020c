"""`glopss batch`: many tables to a folder of graphs."""

import logging
from argparse import Namespace
from typing import Any

import torch

from .._checks import check_count
from ..batch import learn_all, open_dataset
from . import say
from .options import make_device, make_estimator, table_options


def run(options: Namespace) -> int:
    device, estimator = make_device(options.device), make_estimator(options)
    dataset = open_dataset(
        options.input, window=options.window, stride=options.stride, **table_options(options)
    )
    trainer = None if options.processes == options.machines == 1 else _trainer(options, device)
    report = learn_all(
        estimator,
        dataset,
        options.output,
        format=options.format,
        batch_size=options.batch_size,
        device=device,
        trainer=trainer,
    )
    if trainer is None or trainer.is_global_zero:
        for name, reason in report.failed.items():
            say(f"failed: {name}: {reason}")
        say(
            f"wrote {report.written:,} graph(s) to {options.output}; "
            f"{report.skipped:,} were there already, and {len(report.failed):,} failed"
        )
        return int(bool(report.failed))
    return 0  # Lightning ends all processes as soon as another one reports a failure


def _trainer(options: Namespace, device: torch.device) -> Any:
    from lightning import Trainer

    check_count("`processes`", options.processes)
    check_count("`machines`", options.machines)
    if device.type == "cuda" and options.processes > torch.cuda.device_count():
        raise ValueError(f"there are {torch.cuda.device_count()} GPU(s); lower `processes`")
    for name in ("lightning.pytorch", "lightning.fabric"):  # their banners would bury our report
        logging.getLogger(name).setLevel(logging.WARNING)
    return Trainer(
        accelerator=device.type,
        strategy="ddp",
        devices=options.processes,
        num_nodes=options.machines,
        barebones=True,
    )
