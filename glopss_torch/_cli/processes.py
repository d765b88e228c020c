"""The Lightning trainer that shares `glopss batch` among processes and machines."""

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from .._core.checks import check_count

_LAUNCHER_SIZES = ("SLURM_NTASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE")


@contextmanager
def shared_run(options: Namespace, device: torch.device) -> Iterator[Trainer]:
    """A trainer for the options, without Lightning's banners, which would bury our report."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        yield _trainer(options, device)
    except RuntimeError as error:
        if options.machines == 1 or torch.distributed.is_initialized():
            raise
        raise ConnectionError(
            "the machines could not connect; check MASTER_ADDR and MASTER_PORT, and set "
            "GLOO_SOCKET_IFNAME (NCCL_SOCKET_IFNAME for GPUs) to each one's network interface. "
            f"PyTorch says: {error}"
        ) from error
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _trainer(options: Namespace, device: torch.device) -> Trainer:
    check_count("`processes`", options.processes)
    check_count("`machines`", options.machines)
    starts_its_own = _must_start_processes(options.processes * options.machines)
    trainer: Any = Trainer(
        accelerator=device.type,
        strategy="ddp",
        devices=devices_for(torch.device(options.device), options.processes),
        num_nodes=options.machines,
        plugins=[LightningEnvironment()] if starts_its_own else None,
        barebones=True,
    )
    # A scheduler such as SLURM knows the port. Without one, each machine would wait on its own.
    is_by_hand = isinstance(trainer.strategy.cluster_environment, LightningEnvironment)
    if options.machines > 1 and is_by_hand and "MASTER_PORT" not in os.environ:
        raise ValueError("`machines` needs MASTER_ADDR, MASTER_PORT and NODE_RANK set on each")
    return trainer


def devices_for(device: torch.device, processes: int) -> int | list[int]:
    """Lightning's `devices`. With `cuda:2`, two processes get the GPUs 2 and 3."""
    if device.type != "cuda":
        return processes
    first = device.index or 0
    if first + processes > torch.cuda.device_count():
        raise ValueError(
            f"there are {torch.cuda.device_count()} GPU(s), and {processes} process(es) from "
            f"cuda:{first} on need {first + processes}; lower `processes`, or change `device`"
        )
    return list(range(first, first + processes))


def _must_start_processes(wanted: int) -> bool:
    """Whether a launcher's job has one task, so that we must start the other processes."""
    if "LOCAL_RANK" in os.environ:  # torchrun, or a process that Lightning has started
        _check_started(int(os.environ.get("WORLD_SIZE", 1)), wanted, "WORLD_SIZE")
    for name in _LAUNCHER_SIZES:
        if os.environ.get(name) == "1":
            return "TORCHELASTIC_RUN_ID" not in os.environ
    return False


def _check_started(started: int, wanted: int, variable: str) -> None:
    if started != wanted:
        raise ValueError(
            f"a launcher has started {started} process(es), by {variable}, and the options ask for "
            f"{wanted}; make `processes` match it, or run the command outside the launcher"
        )
