"""Every study runs in its quick mode, and reports from its CSV."""

import pandas as pd
import pytest

from experiments.__main__ import STUDIES, main

NEED_DATA = ("real", "traffic")


@pytest.mark.parametrize("name", STUDIES)
def test_quick_mode(name, tmp_path, capsys, request):
    if name in NEED_DATA:
        request.getfixturevalue("data")
    main([name, "--quick", "--output", str(tmp_path)])
    assert len(pd.read_csv(tmp_path / f"{name}.csv"))
    assert "| --- |" in capsys.readouterr().out or list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("name", NEED_DATA)
def test_absent_data_is_skipped_with_its_source(name, tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("GLOPSS_DATA", raising=False)
    main([name, "--quick", "--output", str(tmp_path)])
    assert "get it from https://github.com/" in capsys.readouterr().err
