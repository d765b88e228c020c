"""Every code block of the manual runs, and its links lead somewhere."""

import io
import re
import shlex
import subprocess
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pytest

import glopss_torch
from tests.support import ROOT, signals

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
SHORT_TRAINING = ["--trainer.max_epochs=1", "--data.train_batches=2", "--data.val_batches=1"]


@pytest.fixture
def _files_of_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(signals(12, 60).T.numpy()).add_prefix("n")
    (tmp_path / "tables").mkdir()
    for path in ("signals.csv", "tables/one.csv"):
        table.to_csv(path, index=False)
    pd.DataFrame(
        {"name": table.columns, "x": range(12), "y": table.iloc[0].values, "kind": ["a", "b"] * 6}
    ).to_csv("nodes.csv")
    np.save("stack.npy", table.to_numpy().reshape(2, 30, 12))
    pd.DataFrame({"source": ["n0", "n1"], "target": ["n2", "n5"]}).to_csv("known.csv", index=False)


def run(code, namespace):
    if "import scanpy" in code:  # which the tests do not install; its recipe comes last
        pytest.importorskip("scanpy")
    exec(code, namespace)


@pytest.mark.usefixtures("_files_of_the_manual")
@pytest.mark.filterwarnings("ignore::glopss_torch.ConvergenceWarning")  # of the shortened training
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_code_and_links(page, glopss):
    text = page.read_text("utf-8")
    namespace = {}
    printed = ""
    for language, code in re.findall(r"^```(\S*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert language in ("python", "bash", "text", "{toctree}", "{eval-rst}")
        if language == "python":
            with redirect_stdout(io.StringIO()) as output:
                run(code, namespace)
            printed = output.getvalue()
        if language == "text" and printed:
            assert printed.split() == code.split()
            printed = ""
        if language != "bash":
            continue
        printed = ""
        for line in code.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "pip":
                continue
            if program == "make":  # a dry run, since these tests are what it runs
                subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True)
                continue
            assert program == "glopss"
            status, _, message = glopss(*arguments, *SHORT_TRAINING * (arguments[0] == "train"))
            assert status == 0, message
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()
    assert "-->\n<!-- end" not in text
    assert "```text\n```" not in text


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    modules = re.findall(r"automodule:: (glopss_torch\.\w+)", reference)
    public = {path.stem for path in ROOT.glob("glopss_torch/[a-z]*") if path.suffix != ".typed"}
    assert {name.partition(".")[2] for name in modules} == public - {"weights"}
    for module in (glopss_torch, *(__import__(name, fromlist="*") for name in modules)):
        assert [name for name in module.__all__ if not re.search(rf"\b{name}\b", reference)] == []
