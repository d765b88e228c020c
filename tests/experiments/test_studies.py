"""Every study runs in its quick mode, and reports from its CSV."""

import pandas as pd
import pytest

from experiments import harness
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


def test_a_table_fills_its_own_block_of_the_docs(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "_DOCS", tmp_path)
    rest = "<!-- end -->\nText\n<!-- other -->\n<!-- end -->\n"
    (page := tmp_path / "page.md").write_text("<!-- files -->\n" + rest)
    (tmp_path / "files.csv").write_text("task,seconds\nread,1.5\n")
    for _ in range(2):
        main(["files", "--redraw", "--docs", "--output", str(tmp_path)])
        table = "| task | seconds |\n| --- | --- |\n| read | 1.5 |\n"
        assert page.read_text() == "<!-- files -->\n" + table + rest
