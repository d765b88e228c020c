"""Files that a release wrote still load. They are never rewritten."""

import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch_geometric.data import Data

from glopss_torch import (
    GLOPSS,
    NeighborIndex,
    NeuralGLOPSS,
    Solution,
    TableGLOPSS,
    TableGraph,
    UnrolledGLOPSS,
)
from glopss_torch.batch import Report
from glopss_torch.io._graphs.read import read_graph
from glopss_torch.synthetic import sample_table
from glopss_torch.unrolling import Unrolled
from tests.support import ROOT, assert_same, finish, launch

STORED = ROOT / "tests/stored/1"
X = torch.from_numpy(np.load(STORED / "expected.npz")["x"])
SECOND = STORED.with_name("2")
THIRD = STORED.with_name("3")
FOURTH = STORED.with_name("4")
SIXTH = STORED.with_name("6")
SEVENTH = STORED.with_name("7")
COLD_LOAD = """
import sys, torch
for path in sys.argv[1:]:
    torch.load(path, weights_only=False)
"""


def pickled(name):
    return torch.load(STORED / f"pickles/{name}.pt", weights_only=False)


@pytest.fixture(scope="module")
def third():
    return torch.load(THIRD / "pickles.pt", weights_only=False), torch.load(THIRD / "expected.pt")


@pytest.fixture(scope="module")
def sixth():
    return torch.load(SIXTH / "pickles.pt", weights_only=False), torch.load(SIXTH / "expected.pt")


# Weights, checkpoints and configs


@pytest.mark.parametrize(
    ("kind", "name"), [(UnrolledGLOPSS, "last.ckpt"), (NeuralGLOPSS, "neural.pt")]
)
def test_weights_give_the_graph_that_they_gave(kind, name):
    expected = np.load(STORED / "expected.npz")
    estimator = kind.from_pretrained(STORED / name).train()
    assert_same(estimator(torch.from_numpy(expected["x"])), expected[name])


def test_a_run_resumes_with_its_config(glopss, tmp_path):
    shutil.copy(STORED / "last.ckpt", tmp_path)
    options = ("--output", tmp_path, "--resume", "--trainer.max_epochs=2")
    assert glopss("train", "--config", STORED / "config.yaml", *options)[0] == 0
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 4


def test_the_shipped_weights_give_the_output_that_they_gave():
    """So the inputs that they were trained on cannot change unnoticed."""
    expected = pickled("expected")["shipped"]
    assert_same(UnrolledGLOPSS.from_pretrained()(X), expected["unrolled"], 1e-11)
    assert_same(NeuralGLOPSS.from_pretrained()(X).probability, expected["neural"], 1e-9)


def test_the_general_weights_give_the_output_that_they_gave():
    expected = torch.load(SECOND / "expected.pt")
    found = NeuralGLOPSS.from_pretrained("general")(expected["x"])
    assert_same(found.probability, expected["general"], 1e-5)


def test_the_simulators_behind_the_general_weights_draw_what_they_drew(third):
    for model, x in third[1]["tables"].items():
        drawn = sample_table(model, 6, num_signals=12, seed=1).x
        if model not in ("laplacian", "markov"):  # the signs of eigenvectors depend on the machine
            torch.testing.assert_close(drawn, x, equal_nan=True)


def test_a_run_with_a_warm_start_loads_and_resumes(third, glopss, tmp_path):
    expected = third[1]
    layers = UnrolledGLOPSS.from_pretrained(THIRD / "last.ckpt").train()
    assert_same(layers(expected["x"]), expected["checkpoint"])
    table = NeuralGLOPSS.from_pretrained(THIRD / "table_weights.pt")
    assert_same(table(expected["x"]), expected["adjacency"]["table"], 1e-5)
    shutil.copy(THIRD / "last.ckpt", tmp_path)
    options = ("--output", tmp_path, "--resume", "--trainer.max_epochs=2")
    assert glopss("train", "--config", THIRD / "config.yaml", *options)[0] == 0


@pytest.mark.parametrize(
    ("weights", "folder"),
    [(FOURTH / "table.pt", FOURTH), (None, STORED.with_name("5"))],
    ids=["the first stage", "as shipped"],
)
def test_the_table_weights_give_the_output_that_they_gave(weights, folder):
    expected = torch.load(folder / "expected.pt")
    found = TableGLOPSS.from_pretrained(weights)(expected["x"])
    for field in ("adjacency", "probability", "sign", "direction"):
        assert_same(getattr(found, field), expected[field], 1e-4)


def test_the_weights_of_a_shipped_iteration_load_with_no_class_given():
    expected = torch.load(FOURTH / "expected.pt")
    model = Unrolled.from_pretrained(FOURTH / "dual_gradient.pt")
    assert_same(model(expected["x"].nan_to_num()), expected["dual_gradient"])


# Pickles


@pytest.mark.parametrize("name", ["degree", "penalties", "admm", "unrolled", "neural", "latent"])
def test_a_pickled_estimator_gives_the_graph_that_it_gave(name):
    estimator = pickled("estimators")[name]
    mask = torch.arange(10) < torch.tensor([[10], [8]])
    graph = estimator(X) if name == "admm" else estimator(torch.stack([X, X.flip(0)]), mask)
    assert_same(graph, pickled("expected")["graphs"][name]["adjacency"])
    assert repr(estimator).startswith(type(estimator).__name__)


def test_pickled_graphs_are_whole():
    graphs = pickled("graphs")
    expected = pickled("expected")
    for name, graph in graphs.items():
        assert torch.equal(graph.adjacency, expected["graphs"][name]["adjacency"])
        assert all(map(torch.equal, graph.edges(), expected["graphs"][name]["edges"]))
        assert sum(part.num_nodes for part in graph.unbind()) == graph.to_pyg().num_nodes
    assert_same(graphs["solution"].objective, expected["objective"])
    assert_same(graphs["solution"].state.w, graphs["sparse solution"])


def test_pickled_adapters_work():
    adapters = pickled("adapters")
    (index, weight) = pickled("expected")["layer"]
    assert torch.equal(adapters["layer"](X)[0], index)
    assert_same(adapters["transform"](Data(x=X)).edge_weight, weight)
    assert torch.equal(adapters["table"].x, X)
    assert "Table(" in repr(adapters["table"])
    assert adapters["report"] == Report(1, 2, {"a": "b"})


@pytest.mark.parametrize("name", ["prior", "bootstrap", "table"])
def test_pickles_of_priors_the_bootstrap_and_table_networks(name):
    stored = torch.load(SECOND / "pickles.pt", weights_only=False)
    expected = torch.load(SECOND / "expected.pt")
    known = {"prior": expected["prior"]} if name == "prior" else {}
    for graph in (stored["graphs"][name], stored["estimators"][name](expected["x"], **known)):
        assert_same(graph, expected["adjacency"][name], 1e-5)
        if field := {"bootstrap": "frequency", "table": "probability"}.get(name):
            assert_same(getattr(graph, field), expected[field], 1e-5)


def test_every_kind_of_pickled_estimator_keeps_its_graph_its_options_and_its_state(third):
    stored, expected = third
    for name, estimator in stored["estimators"].items():
        assert_same(estimator(expected["x"]), expected["adjacency"][name], 1e-5)
        shown = repr(estimator).replace(", learnable=True", "").replace(", progress=False", "")
        assert shown.splitlines()[:2] == expected["repr"][name].splitlines()[:2]
        assert list(estimator.state_dict()) == list(expected["state"][name])
        estimator.load_state_dict(expected["state"][name])
        estimator.reset_parameters()


def test_every_kind_of_pickled_graph_is_whole(third):
    stored, expected = third
    for name, graph in stored["graphs"].items():
        assert torch.equal(graph.adjacency, expected["adjacency"][name])
        assert graph.unbind()[0].to_networkx().number_of_nodes() == 9


def test_pickled_tables_findings_and_training_objects(third):
    stored, expected = third
    others = stored["others"]
    assert_same(
        others["layer"].estimator(others["table"].x), others["layer"].estimator(expected["x"])
    )
    assert "trend" in [finding.kind for finding in others["findings"]]
    assert others["report"].left_out == {"c": "a folder"}
    assert others["learner"](expected["x"]).adjacency.shape == (9, 9)
    drawn = others["data"].draw(np.random.default_rng(0))
    torch.testing.assert_close(drawn, expected["drawn"], equal_nan=True)


def as_older_torch_prints(text):
    """Its `LayerNorm` does not show the bias."""
    return text.replace("affine=True, bias=True", "affine=True")


def test_pickled_iterations_and_table_networks_keep_their_graphs_options_and_state(sixth):
    stored, expected = sixth
    for name, estimator in stored["estimators"].items():
        assert_same(estimator(expected["x"]), expected["adjacency"][name], 1e-5)
        assert as_older_torch_prints(repr(estimator)) == as_older_torch_prints(
            expected["repr"][name]
        )
        assert list(estimator.state_dict()) == list(expected["state"][name])
        estimator.load_state_dict(expected["state"][name])


def test_pickled_graphs_with_names_signs_and_frequencies_are_whole(sixth):
    stored, expected = sixth
    for name, graph in stored["graphs"].items():
        assert torch.equal(graph.adjacency, expected["adjacency"][name])
        assert graph.unbind()[0].names == list("abcdef")
    columns = list(stored["graphs"]["table bootstrap"].to_pandas())
    assert columns[2:] == ["weight", "probability", "sign", "direction", "frequency"]


def test_pickled_results_of_tests_and_features(sixth):
    stored, expected = sixth
    others = stored["others"]
    assert others["comparison"].p_value == expected["p_value"]
    assert torch.equal(others["comparison"].edge_p_values, expected["edge_p_values"])
    assert len(others["comparison"].to_pandas()) > 0
    assert others["changes"].to_pandas().position.tolist() == expected["positions"]
    assert others["changes"].evidence[0].threshold > 0
    assert_same(others["features"].transform(expected["tables"][0].mT), expected["features"])
    assert others["report"].group.frequency.shape == (6, 6)
    assert others["system"].effects.shape == (4, 4)
    assert others["table"].times[0] == "2021-01-04"
    assert_same(others["learner"](expected["x"]), expected["adjacency"]["dual_gradient"], 1e-5)


def test_graphs_of_points_their_index_and_an_association():
    stored = torch.load(SEVENTH / "pickles.pt", weights_only=False)
    expected = torch.load(SEVENTH / "expected.pt")
    x = expected["x"]
    loaded = NeighborIndex(GLOPSS(balanced=True), x[:3])
    loaded.load_state_dict(torch.load(SEVENTH / "index.pt"))
    for index in (loaded, stored["index"], stored["affinity"].index_):
        assert_same(index(x[:2] + 0.1)[1], expected["new"])
    program = torch.export.load(SEVENTH / "balanced.pt2").module()
    for graph in (stored["balanced"](x), program(x)):
        assert_same(graph, expected["balanced"])
    assert len(stored["association"].to_pandas()) == 15


def test_pickles_load_with_no_earlier_import():
    paths = [*STORED.glob("pickles/*.pt"), *STORED.parent.glob("*/pickles.pt")]
    finish(launch("-c", COLD_LOAD, *paths, command=[sys.executable]))


# Exported programs


def test_an_exported_program_runs(third):
    GLOPSS()  # which registers the operators
    program = torch.export.load(THIRD / "exported.pt2").module()
    assert_same(program(third[1]["x"]), third[1]["exported"])


def test_an_exported_program_returns_its_graph(sixth):
    GLOPSS()  # which registers the operators
    graph = torch.export.load(SIXTH / "exported_graph.pt2").module()(sixth[1]["x"])
    assert_same(graph.adjacency, sixth[1]["exported"])


def test_graphs_keep_the_names_that_exported_programs_know():
    names = torch.utils._pytree.SERIALIZED_TYPE_TO_PYTHON_TYPE
    assert names["glopss_torch._estimators.table.TableGraph"] is TableGraph
    assert names["glopss_torch._solve.Solution"] is Solution


# Graph files


@pytest.mark.parametrize("format", ["csv", "tsv", "graphml", "npz", "pt"])
def test_graph_files_open(format, third):
    graph = read_graph(THIRD / f"graphs/graph.{format}", list("abcdefghi"))
    assert_same(graph.graph(), third[1]["written"])
    assert set(graph.values) == {"weight", "probability", "frequency"}


@pytest.mark.parametrize("format", ["csv", "graphml", "npz"])
def test_graph_files_with_signs_open(format, sixth):
    graph = read_graph(SIXTH / f"graph.{format}", list("abcdef"))
    assert_same(graph.graph(), sixth[1]["adjacency"]["table bootstrap"])
    assert set(graph.values) == {"weight", "probability", "sign", "direction", "frequency"}


# Batch folders


def test_a_batch_folder_resumes(glopss, tmp_path):
    np.save(tmp_path / "stack.npy", np.load(STORED / "expected.npz")["x"].T[None])
    shutil.copytree(STORED / "batch", tmp_path / "out", copy_function=shutil.copy)
    message = glopss("batch", tmp_path / "stack.npy", "-o", tmp_path / "out")[2]
    assert "1 were there already" in message


def test_a_batch_folder_of_version_2_resumes_after_its_input_has_moved(glopss, tmp_path):
    np.save(tmp_path / "stack.npy", torch.load(SECOND / "expected.pt")["x"].numpy().T[None])
    shutil.copytree(SECOND / "batch", tmp_path / "out", copy_function=shutil.copy)
    arguments = ("batch", tmp_path / "stack.npy", "-o", tmp_path / "out", "--method", "auto")
    assert "1 were there already" in glopss(*arguments)[2]


@pytest.mark.parametrize(
    "method", ["glopss --degree 3 --solver newton --max-iter 50", "auto --bootstrap 2", "unrolled"]
)
def test_batch_folders_of_each_method_resume(method, third, glopss, tmp_path):
    (tmp_path / "tables").mkdir()
    frame = pd.DataFrame(third[1]["x"].T.numpy(), columns=list("abcdefghi"))
    frame.to_csv(tmp_path / "tables/one.csv", index=False, lineterminator="\n")
    words = method.split()
    shutil.copytree(THIRD / f"batch_{words[0]}", tmp_path / "out", copy_function=shutil.copy)
    message = glopss("batch", tmp_path / "tables", "-o", tmp_path / "out", "--method", *words)[2]
    assert "1 were there already" in message


def test_a_batch_folder_of_the_table_method_resumes(sixth, glopss, tmp_path):
    (tmp_path / "tables").mkdir()
    frame = pd.DataFrame(sixth[1]["x"].T.numpy(), columns=list("abcdef"))
    frame.to_csv(tmp_path / "tables/one.csv", index=False, lineterminator="\n")
    shutil.copytree(SIXTH / "batch_table", tmp_path / "out", copy_function=shutil.copy)
    message = glopss("batch", tmp_path / "tables", "-o", tmp_path / "out", "--method", "table")[2]
    assert "1 were there already" in message


def test_a_batch_folder_of_version_3_resumes(glopss, tmp_path):
    np.save(tmp_path / "stack.npy", torch.load(SEVENTH / "expected.pt")["x"].numpy().T[None])
    shutil.copytree(SEVENTH / "batch", tmp_path / "out", copy_function=shutil.copy)
    message = glopss("batch", tmp_path / "stack.npy", "-o", tmp_path / "out", "--balanced")[2]
    assert "1 were there already" in message
