"""A user's own tables with known edges, split for training."""

from os import PathLike
from pathlib import Path

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from .._core.checks import check_count
from ..io import read_table
from ..io._formats.arrays import read_npz
from ..io._graphs.read import read_effects
from ..io._read import reading
from ._collate import collate

Example = tuple[Tensor, Tensor | None]  # signals, and any true weights


class KnownGraphs(LightningDataModule):
    """Tables whose edges are known, split at random into training, validation and test graphs.

    Args:
        path: A folder with `signals.csv` and `edges.csv` in each subfolder. The first has a column
            for each node, and the second has `source`, `target` and perhaps `weight`. Or a .npz
            with `x` of `[graphs, nodes, signals]`, `adjacency`, and perhaps `mask`. For
            `target="optimum"`, the edges and the adjacency may be left out.
        val_fraction, test_fraction: Of the graphs. Each part gets at least one.
        directed: In `edges.csv` the source drives the target, and a negative weight inhibits.
            Only `TableGLOPSS` learns from that.
        batch_size: Graphs in a batch, on each process.
        seed: Decides the split.

    Attributes:
        parts: For `"train"`, `"val"` and `"test"`, the names of its graphs.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        *,
        val_fraction: float = 0.15,
        test_fraction: float = 0.15,
        directed: bool = False,
        batch_size: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        path = Path(path)
        path.stat()
        self.examples = _from_folder(path, directed) if path.is_dir() else _from_npz(path)
        self.batch_size = batch_size
        names = np.random.default_rng(seed).permutation(list(self.examples)).tolist()
        num_test = max(1, round(test_fraction * len(names)))
        held_out = num_test + max(1, round(val_fraction * len(names)))
        if min(val_fraction, test_fraction) < 0 or held_out >= len(names):
            raise ValueError(
                f"{path} has {len(names)} graph(s), which leaves none to train on; "
                "give three or more, and fractions from 0 that sum to less than 1"
            )
        self.parts = {
            "train": names[held_out:],
            "val": names[num_test:held_out],
            "test": names[:num_test],
        }

    def train_dataloader(self) -> DataLoader:
        return self._loader("train", shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self._loader("val", shuffle=False)

    def test_dataloader(self) -> DataLoader:
        return self._loader("test", shuffle=False)

    def _loader(self, part: str, shuffle: bool) -> DataLoader:
        examples = [self.examples[name] for name in self.parts[part]]
        return DataLoader(examples, batch_size=self.batch_size, shuffle=shuffle, collate_fn=collate)  # type: ignore[arg-type]


def _from_folder(path: Path, directed: bool) -> dict[str, Example]:
    examples: dict[str, Example] = {}
    has_edges = any(path.glob("[!.]*/edges.csv"))
    needed = ["signals.csv"]
    if has_edges:
        needed.append("edges.csv")
    for folder in sorted(path.glob("[!.]*/")):
        for name in needed:
            if not (folder / name).is_file():
                raise ValueError(f"{folder} has no {name}; add it, or move the folder away")
        table = read_table(folder / "signals.csv")
        if not has_edges:
            examples[folder.name] = table.x, None
            continue
        effects = read_effects(folder / "edges.csv", table.names)
        truth = effects if directed else effects.abs().maximum(effects.abs().T)
        examples[folder.name] = table.x, truth
    return examples


def _from_npz(path: Path) -> dict[str, Example]:
    with reading(path):
        if path.suffix.lower() != ".npz":
            raise ValueError("it is no folder and no .npz; see KnownGraphs for the two layouts")
        with np.load(path) as archive:
            names = set(archive.files)
        if "x" not in names:
            raise ValueError(f"it holds {sorted(names)}; save the arrays x and adjacency")
        wanted = names & {"x", "adjacency", "mask"}
        arrays = {name: torch.from_numpy(read_npz(path, name)) for name in wanted}
        x = arrays["x"]
        adjacency = arrays.get("adjacency")
        if x.ndim != 3 or (adjacency is not None and adjacency.shape != (*x.shape[:2], x.shape[1])):
            shapes = {name: tuple(array.shape) for name, array in sorted(arrays.items())}
            raise ValueError(
                f"its shapes are {shapes}; save x as [graphs, nodes, signals], and adjacency as "
                "[graphs, nodes, nodes]"
            )
        examples: dict[str, Example] = {}
        for graph, real in enumerate(arrays.get("mask", x.new_ones(x.shape[:2])).bool()):
            truth = None if adjacency is None else adjacency[graph, real][:, real]
            examples[str(graph)] = x[graph, real], truth
        return examples
