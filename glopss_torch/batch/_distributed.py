"""Share a job's blocks among processes, by Lightning's distributed prediction."""

import warnings

import torch
from lightning import LightningModule, Trainer
from torch.utils.data import DataLoader
from tqdm import tqdm

from .._core.processes import close_group_at_exit
from ._job import Job, Report, merged


class _Worker(LightningModule):
    def __init__(self, job: Job, progress: bool) -> None:
        super().__init__()
        self.estimator, self.job, self.progress = job.estimator, job, progress
        self.report = Report()

    def on_predict_start(self) -> None:
        shown = self.progress and self.trainer.is_global_zero
        self.bar = tqdm(total=len(self.job.dataset), unit=" graphs", disable=not shown)

    def predict_step(self, block: int, batch_index: int) -> None:
        # The processes go at about one pace, so the first stands for all.
        done = self.job.run(int(block), self.device) * self.trainer.world_size
        self.bar.update(min(done, len(self.job.dataset) - self.bar.n))

    def on_predict_end(self) -> None:
        reports = [self.job.report] * self.trainer.world_size
        if len(reports) > 1:
            torch.distributed.all_gather_object(reports, self.job.report)
        self.bar.update(len(self.job.dataset) - self.bar.n)
        self.bar.close()
        self.report = merged(reports)


def predict(job: Job, trainer: Trainer, progress: bool) -> Report:
    launcher = trainer.strategy.launcher
    if hasattr(launcher, "_start_method"):  # its workers could not hand their reports back
        raise ValueError("the trainer spawns or forks its processes; use strategy='ddp'")
    close_group_at_exit()
    worker = _Worker(job, progress)
    count = max(job.num_blocks, trainer.num_devices * trainer.num_nodes)  # none may go without
    blocks: DataLoader = DataLoader(range(count), batch_size=1)  # type: ignore[arg-type]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(many workers|predict returned None|LeafSpec)")
        trainer.predict(worker, blocks, return_predictions=False)
    return worker.report
