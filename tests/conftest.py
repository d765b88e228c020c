import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from glopss_torch._cli import main

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # which Triton reads when it is imported

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    torch.set_num_threads(1)
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    """Each that this machine has. A case of the CPU kernel runs on the CPU alone."""
    if request.param == "cuda" and "compiled" in request.node.callspec.id:
        pytest.skip("solver='compiled' is for a CPU")
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("GLOPSS_DATA"):
        pytest.skip("set GLOPSS_DATA to the folder of real data (see docs/data.md)")
    return Path(os.environ["GLOPSS_DATA"]).resolve()


@pytest.fixture
def glopss(capsys):
    """Run the command, and return its exit status, its output and its messages."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
