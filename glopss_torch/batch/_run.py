"""Run a job, on one device or on several."""

import copy
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from .._core.checks import check_count
from .._core.files import check_distinct
from .._core.progress import progress_bar
from .._datasets.files import Tables
from ..io._graphs.write import check_format
from ._folder import close_journals
from ._gather import check_table, group_graph, other_nodes, write_table
from ._job import Job
from ._report import Report

if TYPE_CHECKING:
    from lightning import Trainer


def learn_all(
    estimator: nn.Module,
    dataset: Any,
    folder: str | PathLike[str],
    *,
    format: str = "csv",
    batch_size: int = 64,
    device: str | torch.device = "cpu",
    trainer: "Trainer | None" = None,
    progress: bool = True,
    prior: str | PathLike[str] | None = None,
    allowed: str | PathLike[str] | None = None,
    diagnose: bool = False,
    table: str | PathLike[str] | None = None,
    group: bool = False,
) -> Report:
    """Write one graph file for each item. Called again, it does only what is missing.

    An item that is faulty, or does not converge, is reported and does not stop the others.

    Args:
        dataset: Has a length, and gives `[nodes, signals]`, or a DataFrame, or a `Table` or
            `Data` with that as `x`, or a tuple that starts with one of those. The graphs of a
            mapping or a Series are named by its keys.
        format: `"csv"`, `"tsv"`, `"graphml"`, `"npz"` or `"pt"`.
        batch_size: Items read at once. Those of similar size are solved together.
        trainer: Share the work among this Lightning trainer's devices, in place of `device`.
        prior, allowed: A file that lists such pairs by their names, for every item. See `GLOPSS`.
        diagnose: Run `diagnose` on each item, for the report.
        table: Also write every edge of every graph to this .parquet, .csv or .tsv, with a column
            `graph`. A window's rows have its `first` and `last` date, if its table has dates.
        group: Also make the group graph, for the report.
    """
    check_format(format)
    check_count("batch_size", batch_size)
    if table is not None:
        check_table(Path(table), Path(folder))
        inputs = [Path(path) for path in (prior, allowed) if path]
        if isinstance(dataset, Tables):
            inputs += set(map(dataset.origin, range(len(dataset))))
        check_distinct([Path(table), Path(folder)], inputs)
    if trainer is None:
        estimator = copy.deepcopy(estimator).to(device).eval()
    job = Job(
        estimator=estimator,
        dataset=dataset,
        folder=Path(folder),
        format=format,
        batch_size=batch_size,
        pairs={name: Path(path) for name, path in (("prior", prior), ("allowed", allowed)) if path},
        diagnose=diagnose,
    )
    job.claim_folder()
    if trainer is None:
        report = _run_here(job, torch.device(device), progress)
    else:
        from ._distributed import predict

        report = predict(job, trainer, progress)
    job.name_the_missing(report)
    if trainer is not None and not trainer.is_global_zero:
        return report
    close_journals(job.folder)
    if table is not None or group:
        done = [place for place in range(len(dataset)) if job.name(place) not in report.failed]
        report.other_nodes = other_nodes(job, done)
        report.group = group_graph(job, done) if group else None
        if table is not None:
            write_table(job, done, Path(table))
    return report


def _run_here(job: Job, device: torch.device, progress: bool) -> Report:
    with progress_bar(len(job.dataset), "graphs", progress, delay=0) as bar:
        for block in range(job.num_blocks):
            bar.update(job.run(block, device))
    return job.report
