"""An endless, reproducible supply of synthetic training batches."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from .._core.checks import check_choice, check_count
from ..synthetic import (
    FAMILIES,
    SIGNAL_MODELS,
    SYSTEM_MODELS,
    TABLE_MODELS,
    Sample,
    sample,
    sample_system,
    sample_table,
)

# Separate random streams.
_TRAINING = 1
_VALIDATION = 2


class SyntheticGraphs(LightningDataModule):
    """Batches of `(x, adjacency)`, fresh in every epoch and on every process.

    A range includes both ends. The graphs of a batch have equally many nodes and signals.

    Args:
        families: From `synthetic.FAMILIES`. A name given twice is drawn twice as often.
        signal_models: From `synthetic.SIGNAL_MODELS`, likewise.
        table_models: From `synthetic.TABLE_MODELS` and `SYSTEM_MODELS`, likewise. With these, only
            `num_nodes` and `num_signals` shape the data, and a batch has `batch_size` graphs at 30
            nodes, and fewer as they grow. The adjacency of a system is its signed `effects`.
        num_nodes: The range of observed nodes.
        num_hidden: The range of hidden nodes.
        num_signals: The range of signals, drawn on a logarithmic scale.
        noise: The range of the noise's standard deviation.
        varied: The fraction of graphs with a random density in place of their family's default.
        with_hubs: The fraction of graphs that also have one or two hidden hubs.
        standardized: The fraction of graphs whose nodes are centred and scaled.
        batch_size: Graphs in a batch, on each process.
        train_batches: Batches in an epoch, over all processes.
        val_batches: Validation batches, the same in every epoch.
        num_workers: Processes that draw batches.
        seed: Decides every graph.
    """

    table_models: Sequence[str] = ()

    def __init__(
        self,
        *,
        families: Sequence[str] = FAMILIES[:3],
        signal_models: Sequence[str] = ("laplacian",),
        table_models: Sequence[str] = (),
        num_nodes: tuple[int, int] = (20, 30),
        num_hidden: tuple[int, int] = (1, 5),
        num_signals: tuple[int, int] = (100, 100),
        noise: tuple[float, float] = (0.5, 0.5),
        varied: float = 0.0,
        with_hubs: float = 0.0,
        standardized: float = 0.0,
        batch_size: int = 16,
        train_batches: int = 100,
        val_batches: int = 8,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        for name, names, choices in (
            ("families", families, FAMILIES),
            ("signal_models", signal_models, SIGNAL_MODELS),
        ):
            for value in names or [""]:
                check_choice(name, value, choices)
        for model in table_models:
            check_choice("table_models", model, TABLE_MODELS + SYSTEM_MODELS)
        for name, (low, high), least in (
            ("num_nodes", num_nodes, 2),
            ("num_hidden", num_hidden, 0),
            ("num_signals", num_signals, 2),
            ("noise", noise, 0),
        ):
            if not least <= low <= high:
                raise ValueError(
                    f"{name}={[low, high]} is no range; pass [low, high], from {least}"
                )
        if not all(0 <= fraction <= 1 for fraction in (varied, with_hubs, standardized)):
            raise ValueError("varied, with_hubs and standardized are fractions; pass 0 to 1")
        check_count("batch_size", batch_size)
        check_count("train_batches", train_batches)
        check_count("val_batches", val_batches)
        self.families = list(families)
        self.signal_models = list(signal_models)
        self.table_models = list(table_models)
        self.num_nodes = num_nodes
        self.num_hidden = num_hidden
        self.num_signals = num_signals
        self.noise = noise
        self.varied = varied
        self.with_hubs = with_hubs
        self.standardized = standardized
        self.batch_size = batch_size
        self.num_workers = num_workers
        self.seed = seed
        self.train_batches = train_batches
        self.val_batches = val_batches

    def train_dataloader(self) -> DataLoader:
        batches = _Batches(self, _TRAINING, self.train_batches)
        trainer = self.trainer
        world = trainer.world_size if trainer else 1
        rank = trainer.global_rank if trainer else 0
        sampler = _FreshEachEpoch(batches, world, rank, shuffle=False)
        sampler.set_epoch(trainer.current_epoch if trainer else 0)
        return DataLoader(batches, batch_size=None, sampler=sampler, num_workers=self.num_workers)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(_Batches(self, _VALIDATION, self.val_batches), batch_size=None)

    def draw(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """One batch of signals and true adjacencies. Override it to train on other data."""
        examples = self._tables(rng) if self.table_models else self._graphs(rng)
        x, adjacency = zip(*examples, strict=True)
        return torch.stack(x).float(), torch.stack(adjacency).float()

    def _graphs(self, rng: np.random.Generator) -> list[tuple[Tensor, Tensor]]:
        nodes = int(rng.integers(*self.num_nodes, endpoint=True))
        signals = round(math.exp(rng.uniform(*np.log(self.num_signals))))
        samples = [self._sample(nodes, signals, rng) for _ in range(self.batch_size)]
        return [(drawn.x, drawn.adjacency) for drawn in samples]

    def _tables(self, rng: np.random.Generator) -> list[tuple[Tensor, Tensor]]:
        # Small and short tables come more often, since they cost so much less.
        low, high = np.log([self.num_nodes, self.num_signals]).T
        sizes = np.exp(low + (high - low) * rng.beta([1.2, 1.1], [1.4, 2]))
        nodes, signals = map(round, sizes.tolist())
        count = max(1, round(self.batch_size * (30 / nodes) ** 1.2))
        models = rng.choice(self.table_models, count).tolist()
        return [_table(model, nodes, signals, rng) for model in models]

    def _sample(self, nodes: int, signals: int, rng: np.random.Generator) -> Sample:
        family = str(rng.choice(self.families))
        drawn = sample(
            family,
            nodes,
            num_hidden=int(rng.integers(*self.num_hidden, endpoint=True)),
            num_signals=signals,
            noise=rng.uniform(*self.noise),
            model=str(rng.choice(self.signal_models)),
            num_hubs=int(rng.integers(1, 3)) if rng.random() < self.with_hubs else 0,
            hub_degree=int(rng.integers(4, 11)),
            hub_weight=rng.uniform(1, 6),
            seed=rng,
            **(_random_density(family, nodes, rng) if rng.random() < self.varied else {}),
        )
        if rng.random() >= self.standardized:
            return drawn
        deviation, mean = torch.std_mean(drawn.x, 1, keepdim=True)
        return drawn._replace(x=(drawn.x - mean) / deviation)


def _table(model: str, nodes: int, signals: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    if model in SYSTEM_MODELS:
        return sample_system(model, nodes, num_signals=signals, seed=rng)
    drawn = sample_table(model, nodes, num_signals=signals, seed=rng)
    return drawn.x, drawn.adjacency


def _random_density(family: str, nodes: int, rng: np.random.Generator) -> dict[str, float]:
    """Options for a mean degree from just enough to be connected to about 9."""
    fraction = min(rng.uniform(math.log(nodes) + 0.5, max(9, math.log(nodes) + 2)) / nodes, 0.8)
    options: dict[str, dict[str, float]] = {
        "gaussian": {"cutoff": math.exp(-0.95 * fraction)},
        "erdos_renyi": {"p": 0.85 * fraction},
        "barabasi_albert": {"m": int(rng.integers(2, 5))},
        "watts_strogatz": {"k": 2 * int(rng.integers(2, 5)), "p": rng.uniform(0, 0.4)},
        "block_model": {"p": min(2.5 * fraction, 1), "q": fraction / 5},
    }
    return options.get(family, {})


class _Batches(Dataset):
    def __init__(self, source: SyntheticGraphs, stream: int, length: int) -> None:
        self.source = source
        self.stream = stream
        self.length = length

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker gets the source without its trainer, which cannot be pickled."""
        source = copy.copy(self.source)
        source.trainer = None
        return vars(self) | {"source": source}

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.source.draw(np.random.default_rng([self.source.seed, self.stream, index]))


class _FreshEachEpoch(DistributedSampler):
    """Numbers the batches on from epoch to epoch, so a resumed run draws what it would have."""

    def __iter__(self) -> Iterator[int]:
        yield from range(
            self.epoch * self.total_size + self.rank,
            (self.epoch + 1) * self.total_size,
            self.num_replicas,
        )
