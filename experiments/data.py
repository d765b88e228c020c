"""The real data sets, in the folder that GLOPSS_DATA names. docs/data.md gives the layout."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from glopss_torch.io import Table, read_table

TABLES = {  # each with a known graph, and its repository on GitHub
    "canada_temperature": "cran/fda",
    "chickenpox": "benedekrozemberczki/pytorch_geometric_temporal",
    "danube_events": "cran/graphicalExtremes",
    "eeg_uci": "cran/eegkitdata",
    "england_covid": "benedekrozemberczki/pytorch_geometric_temporal",
    "flu_us_states": "amy-deng/colagnn",
    "germany_pm10": "cran/spacetime",
    "irish_wind": "cran/gstat",
    "it_web": "ckassaad/Case_Studies_of_Causal_Discovery_from_IT_Monitoring_Time_Series",
    "los_loop": "lehaifeng/T-GCN",
    "measles_weser_ems": "cran/surveillance",
    "midwest_ozone": "cran/fields",
    "molene": "bgirault-usc/Molene-Dataset",
    "netsim_sim2": "i6092467/GVAR",
    "netsim_sim3": "i6092467/GVAR",
    "sachs": "cmu-phil/example-causal-datasets",
    "sweden_temperature": "MartinSundin/Connected-graph-constraint",
    "uk_wind": "cran/GNAR",
    "us_flight_delays": "cran/graphicalExtremes",
}
FIELDS = {  # whose edges have a direction
    "beeline_gsd": "Murali-group/Beeline",
    "bsubtilis": "flatironinstitute/inferelator",
    "colorado_river_upper": "princengoc/qtree",
    "dream4_knockouts": "flatironinstitute/inferelator",
    "dream4_series": "flatironinstitute/inferelator",
    "ecoli70": "felixleopoldo/benchpress",
    "finance_cpt": "M-Nauta/TCDF",
    "light_tunnel": "DMIRLAB-Group/CDFM",
    "lorenz96": "i6092467/GVAR",
    "petshop_latency": "amazon-science/petshop-root-cause-analysis",
    "tennessee_eastman": "giovanniMen/CPCaD-Bench",
}
POINTS = {  # labelled points, each with its kind and its repository
    "basehock": ("text", "jundongl/scikit-feature"),
    "relathe": ("text", "jundongl/scikit-feature"),
    "classic3": ("text", "franrole/cclust_package"),
    "bbcsport": ("text", "ChuanbinZhang/Multi-view-datasets"),
    "sc_pbmc4k": ("cells", "ttgump/scDCC"),
    "sc_kidney": ("cells", "ttgump/scDCC"),
    "sc_bladder": ("cells", "ttgump/scDCC"),
    "sc_worm": ("cells", "ttgump/scDCC"),
    "sc_rnamix_sortseq": ("cells", "LuyiTian/sc_mixology"),
    "sc_osmfish": ("cells", "YosefLab/scVI-data"),
    "coil20": ("other", "jundongl/scikit-feature"),
    "orl": ("other", "jundongl/scikit-feature"),
    "isolet": ("other", "jundongl/scikit-feature"),
    "usps": ("other", "hyzhang98/AdaGAE"),
    "mnist1k": ("other", "rflamary/OTML_DS3_2018"),
    "office_amazon": ("other", "LeoGautheron/ECML2018-FeatureSelectionOptimalTransport"),
    "cifar3_resnet": ("other", "Minqi824/ADBench"),
}
SIMULATED = {  # the other tables are measured
    "beeline_gsd",
    "dream4_knockouts",
    "dream4_series",
    "ecoli70",
    "finance_cpt",
    "lorenz96",
    "netsim_sim2",
    "netsim_sim3",
    "tennessee_eastman",
}
_SOURCES = (
    TABLES
    | FIELDS
    | {name: source for name, (_, source) in POINTS.items()}
    | {
        "senate109": "cran/pscl",
        "sp500": "cran/huge",
        "cni_adhd": "mdschirmer/2019_CNI_TrainingRelease",
        "blumenau_drug": "rionbr/DDIBlumenau",
        "adjnoun": "happylixue/small-scale-graph-node-influence",
        "cintestinalis": "VinceThi/low-rank-hypothesis-complex-systems",
        "cora": "kimiyoung/planetoid",
        "citeseer": "kimiyoung/planetoid",
        "cora_prognn": "ChandlerBang/Pro-GNN",
        "citeseer_prognn": "ChandlerBang/Pro-GNN",
    }
)


def find(place: str) -> Path | None:
    """The path, or None after saying where to get the data."""
    root = os.environ.get("GLOPSS_DATA")
    if root and (path := Path(root, place)).exists():
        return path
    name = Path(place).stem
    print(
        f"skipping {name}: get it from https://github.com/{_SOURCES[name]} and save it as "
        f"$GLOPSS_DATA/{place}, laid out as in docs/data.md",
        file=sys.stderr,
    )
    return None


def signals(folder: Path) -> Table:
    table = read_table(folder / "signals.csv")
    if folder.name == "sachs":
        return Table(table.x.log(), table.names, [])
    return table


def scored_table(folder: Path) -> tuple[Tensor, Tensor]:
    """`[tables, nodes, signals]` and the known graph, without the constant nodes.

    A set of simulated brain scans gives its first ten subjects, one table each.
    """
    table = signals(folder)
    x = table.x
    truth = known_graph(folder, table.names)
    varies = _varies(x)
    x = x[varies]
    truth = truth[varies][:, varies]
    return torch.stack(x.split(200, 1)[:10]) if "netsim" in folder.name else x[None], truth


def directed_graph(folder: Path) -> Tensor:
    """Whether each node of `scored_table` drives each other."""
    table = signals(folder)
    edges = pd.read_csv(folder / "edges.csv", dtype=str, keep_default_na=False)
    index = pd.Index(table.names)
    drives = torch.zeros(len(index), len(index), dtype=torch.bool)
    drives[index.get_indexer(edges.source), index.get_indexer(edges.target)] = True
    varies = _varies(table.x)
    return drives[varies][:, varies]


def _varies(x: Tensor) -> Tensor:
    return x.nan_to_num(-torch.inf).amax(1) > x.nan_to_num(torch.inf).amin(1)


def scans(path: Path) -> list[Tensor]:
    """Each subject's `[regions, observations]`."""
    stored = np.load(path)
    pairs = zip(stored["x"], stored["length"], strict=True)
    return [torch.tensor(x[:length].T, dtype=torch.float64) for x, length in pairs]


def node_facts(folder: Path, names: list[str]) -> pd.DataFrame:
    nodes = pd.read_csv(folder / "nodes.csv", dtype={"name": str}, keep_default_na=False)
    return nodes.set_index("name").loc[names]


def known_graph(folder: Path, names: list[str] | None = None) -> Tensor:
    """From edges.csv, or else by joining each station to its four nearest."""
    if (folder / "edges.csv").exists():
        edges = pd.read_csv(folder / "edges.csv", dtype=str, keep_default_na=False)
        index = pd.Index(names or sorted({*edges.source, *edges.target}))
        weights = np.zeros((len(index), len(index)))
        ends = index.get_indexer(edges.source), index.get_indexer(edges.target)
        weights[ends] = edges.weight.astype(float).abs()
    else:
        assert names is not None
        latitude, longitude = node_facts(folder, names)[["latitude", "longitude"]].to_numpy().T
        points = np.stack([latitude, longitude * np.cos(np.radians(latitude.mean()))], 1)
        nearest = np.linalg.norm(points[:, None] - points, axis=2).argsort(1)[:, :5]
        weights = np.zeros((len(names), len(names)))
        np.put_along_axis(weights, nearest, 1.0, 1)
    return torch.from_numpy(np.maximum(weights, weights.T)).fill_diagonal_(0)
