"""`glopss batch`: many tables to a folder of graphs."""

import logging
import os
import re
from argparse import Namespace
from typing import Any

import torch

from .._core.checks import check_count
from ..batch import Report, learn_all, open_dataset
from . import say, some
from .options import make_device, make_estimator, table_options

_MAX_NOTES = 40


def run(options: Namespace) -> int:
    device, estimator = make_device(options.device), make_estimator(options)
    dataset = open_dataset(
        options.input, window=options.window, stride=options.stride, **table_options(options)
    )
    trainer = None if options.processes == options.machines == 1 else _trainer(options, device)
    try:
        report = learn_all(
            estimator,
            dataset,
            options.output,
            format=options.format,
            batch_size=options.batch_size,
            device=device,
            trainer=trainer,
            prior=options.prior,
            allowed=options.allowed,
            diagnose=True,
        )
    except RuntimeError as error:
        if options.machines == 1 or torch.distributed.is_initialized():
            raise
        raise ConnectionError(
            "the machines could not connect; check MASTER_ADDR and MASTER_PORT, and set "
            "GLOO_SOCKET_IFNAME (NCCL_SOCKET_IFNAME for GPUs) to each one's network interface. "
            f"PyTorch says: {error}"
        ) from error
    if trainer is None or trainer.is_global_zero:
        _say_what_was_seen(report)
        for name, reason in report.failed.items():
            say(f"failed: {name}: {reason}")
        say(
            f"wrote {report.written:,} graph(s) to {options.output}; "
            f"{report.skipped:,} were there already, and {len(report.failed):,} failed"
        )
        return int(bool(report.failed))
    return 0  # Lightning ends all processes as soon as another one reports a failure


def _say_what_was_seen(report: Report) -> None:
    for reason in dict.fromkeys(report.left_out.values()):
        names = [name for name, own in report.left_out.items() if own == reason]
        say(f"left out {len(names):,} of the input's entries, each {reason}: {some(names)}")
    alike: dict[str, list[str]] = {}
    for note, names in report.notes.items():  # one line, whatever each table's own counts
        alike.setdefault(re.sub(r"[\d,]+ (?=\w+\(s\))", "some ", note), []).extend(names)
    for note, names in list(alike.items())[:_MAX_NOTES]:
        say(f"{len(names):,} table(s) ({some(names)}): {note}")
    if rest := sorted({name for names in list(alike.values())[_MAX_NOTES:] for name in names}):
        say(f"{len(rest):,} table(s) ({some(rest)}) have other notes, which `glopss learn` shows")
    kinds: dict[str, dict[str, Any]] = {}
    for name, found in sorted(report.findings.items()):
        for finding in found:
            kinds.setdefault(finding.kind, {}).setdefault(name, finding)
    for kind, each in kinds.items():
        name, finding = next(iter(each.items()))
        say(f"warning: '{kind}' in {len(each):,} table(s) ({some([*each])}). In {name}, {finding}")


def _trainer(options: Namespace, device: torch.device) -> Any:
    from lightning import Trainer
    from lightning.pytorch.plugins.environments import LightningEnvironment

    check_count("`processes`", options.processes)
    check_count("`machines`", options.machines)
    if device.type == "cuda" and options.processes > torch.cuda.device_count():
        raise ValueError(f"there are {torch.cuda.device_count()} GPU(s); lower `processes`")
    for name in ("lightning.pytorch", "lightning.fabric"):  # their banners would bury our report
        logging.getLogger(name).setLevel(logging.WARNING)
    trainer: Any = Trainer(
        accelerator=device.type,
        strategy="ddp",
        devices=options.processes,
        num_nodes=options.machines,
        barebones=True,
    )
    # A scheduler such as SLURM knows the port. Without one, each machine would wait on its own.
    by_hand = isinstance(trainer.strategy.cluster_environment, LightningEnvironment)
    if options.machines > 1 and by_hand and "MASTER_PORT" not in os.environ:
        raise ValueError("`machines` needs MASTER_ADDR, MASTER_PORT and NODE_RANK set on each")
    return trainer
