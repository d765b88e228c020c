"""The size of a page to explore, and how soon it follows its slider, in Chromium with no GPU."""

import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from glopss_torch import GLOPSS, TableGLOPSS
from glopss_torch.plot import explore

from .. import data
from ..browser import Browser, has_browser
from ..harness import Report, Rows


def run(quick: bool) -> Rows:
    if not has_browser():
        print("skipping page: install chromium and chromedriver", file=sys.stderr)
        return
    browser = Browser()
    try:
        with tempfile.TemporaryDirectory() as folder:
            for name, shown, positions in _cases(quick):
                yield {"page": name} | _measured(
                    browser, Path(folder, "page.html"), shown, positions
                )
    finally:
        browser.driver.quit()


def _cases(quick: bool) -> Iterator[tuple[str, Any, Any]]:
    if quick:
        yield "20 nodes", GLOPSS()(torch.randn(20, 3)), None
        return
    if folder := data.find("signals/sp500"):
        yield "sp500, by `TableGLOPSS`", TableGLOPSS.from_pretrained()(data.signals(folder)), None
    yield "5,000 nodes of degree 6", GLOPSS()(torch.randn(5000, 3)), None
    x = torch.randn(20_000, 2)
    yield "20,000 nodes of degree 17, with positions", GLOPSS(17, balanced=True)(x), x
    yield (
        "1,000 graphs of 200 nodes",
        GLOPSS()(torch.randn(200, 3) + torch.randn(1000, 200, 3) / 9),
        None,
    )


def _measured(browser: Browser, path: Path, shown: Any, positions: Any) -> dict[str, float]:
    start = time.perf_counter()
    explore(shown, positions=positions).save(path)
    written = time.perf_counter()
    browser.open(path)
    opened = time.perf_counter()
    moves = []
    for step in range(1, 8):  # small ones, which leave nearly all edges to draw
        before = time.perf_counter()
        browser.ask("threshold", f"model.value = {step} * model.step")
        browser.settle()
        moves.append(time.perf_counter() - before)
    return {
        "MB": path.stat().st_size / 1e6,
        "seconds to write": written - start,
        "seconds to open": opened - written,
        "seconds to follow the slider": statistics.median(moves),
    }


def report(results: pd.DataFrame) -> Report:
    return {"page": results.set_index("page")}
