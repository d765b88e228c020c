"""Share a job's blocks among processes, by Lightning's distributed prediction."""

import warnings
from collections.abc import Iterator
from datetime import timedelta
from itertools import islice

from lightning import LightningModule, Trainer
from torch import distributed

from .._core.processes import close_group_at_exit
from .._core.progress import progress_bar
from ._job import Job
from ._report import Report, merged

_PATIENCE = timedelta(days=365)


class _Worker(LightningModule):
    def __init__(self, job: Job, progress: bool) -> None:
        super().__init__()
        self.estimator = job.estimator
        self.job = job
        self.progress = progress
        self.report = Report()

    def predict_dataloader(self) -> Iterator[int]:
        """This process's blocks, by the processes that exist and not by those that were asked for.

        Lightning would add a sampler of its own to a `DataLoader`. Every process gets a block, if
        only an empty one.
        """
        processes = self._processes()
        count = max(self.job.num_blocks, processes)
        return islice(range(count), self.global_rank if processes > 1 else 0, None, processes)

    def on_predict_start(self) -> None:
        # One process may end long before another, and the trainer's own group waits half an hour.
        self.patient_group = None
        if self._processes() > 1:
            self.patient_group = distributed.new_group(backend="gloo", timeout=_PATIENCE)
        shown = self.progress and self.trainer.is_global_zero
        self.bar = progress_bar(len(self.job.dataset), "graphs", shown, delay=0)

    def predict_step(self, block: int, batch_index: int) -> None:
        # The processes go at about one pace, so the first stands for all.
        done = self.job.run(block, self.device) * self._processes()
        self.bar.update(min(done, len(self.job.dataset) - self.bar.n))

    def on_predict_end(self) -> None:
        reports = [self.job.report] * self._processes()
        if len(reports) > 1:
            distributed.all_gather_object(reports, self.job.report, self.patient_group)
        self.bar.update(len(self.job.dataset) - self.bar.n)
        self.bar.close()
        self.report = merged(reports)

    def _processes(self) -> int:
        is_shared = self.trainer.world_size > 1 and distributed.is_initialized()
        return distributed.get_world_size() if is_shared else 1


def predict(job: Job, trainer: Trainer, progress: bool) -> Report:
    """Run this process's share of the job, and return the report of all processes."""
    if hasattr(trainer.strategy.launcher, "_start_method"):  # it could not hand reports back
        raise ValueError("the trainer spawns or forks its processes; use strategy='ddp'")
    close_group_at_exit(trainer.num_devices * trainer.num_nodes)
    worker = _Worker(job, progress)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(many workers|predict returned None|LeafSpec)")
        trainer.predict(worker, return_predictions=False)
    return worker.report
