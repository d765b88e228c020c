"""The page to explore, in a real browser."""

import numpy as np
import pandas as pd
import pytest
import torch
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

from experiments.browser import Browser, has_browser
from glopss_torch import (
    GLOPSS,
    Bootstrap,
    Graph,
    LatentGraph,
    TableGLOPSS,
    associate,
    compare,
    find_changes,
)
from glopss_torch.plot import draw_graph, explore
from glopss_torch.plot._explore import scene
from tests.support import signals

X = signals(12, 300)
NAMES = [f"n{node}" for node in range(12)]
TABLE = pd.DataFrame(X.T.numpy(), columns=NAMES)
GRAPH = GLOPSS(3)(TABLE)
MARKUP = ["<img src=http://localhost/x>", "$$x^2$$", "</script>", r"\[a\]", "a&amp;b", "{{ 1 }}"]


@pytest.fixture(scope="module")
def browser():
    if not has_browser():
        pytest.skip("this needs chromium and chromedriver")
    browser = Browser()
    yield browser
    browser.driver.quit()


@pytest.fixture
def show(browser, tmp_path):
    """Open a page or a file. It may log no error, and ask no network."""

    def opened(page):
        if hasattr(page, "save"):
            page.save(tmp_path / "page.html")
            page = tmp_path / "page.html"
        browser.open(page)
        return browser

    yield opened
    assert browser.faults() == []


def neighbours(graph, node):
    """The strongest first."""
    weights = graph.adjacency[node]
    return [NAMES[other] for other in weights.argsort(descending=True) if weights[other] > 0]


def cells(page, column=0):
    """A column of the table, as it stands on the screen."""
    rows = "[...view.shadow_el.querySelectorAll('.slick-row')]"
    rows += ".sort((a, b) => a.offsetTop - b.offsetTop)"
    return page.ask("table", f"{rows}.map((row) => row.children[{column}].innerText)")


def test_search_click_and_sort(show):
    page = show(explore(GRAPH))
    for node in range(12):
        page.search(f"N{node}")
        assert cells(page) == neighbours(GRAPH, node)
    page.click("n2")
    assert cells(page) == neighbours(GRAPH, 2)
    assert page.text("chosen").startswith(f"n2 has {len(neighbours(GRAPH, 2))} of")
    is_clear = np.array(page.column("nodes", "alpha")) == 1
    assert set(np.array(NAMES)[is_clear]) == {"n2", *neighbours(GRAPH, 2)}
    page.element("table", ".slick-header-column:nth-child(2)").click()
    page.settle()
    assert cells(page) == neighbours(GRAPH, 2)[::-1]
    page.search("nobody")
    assert "No node has that name" in page.text("chosen")


def test_the_threshold_on_each_value(show):
    graph = Bootstrap(GLOPSS(3), 20, threshold=0, progress=False)(TABLE)
    page = show(explore(graph))
    edges = graph.to_pandas()
    for measure in ("frequency", "weight"):
        page.choose("measure", measure)
        assert len(page.column("lines", "x0")) == len(edges)
        page.drag("threshold", 0.5)
        left = (edges[measure] >= page.ask("threshold", "model.value") - 1e-6).sum()
        assert 0 < left < len(edges)
        assert len(page.column("lines", "x0")) == left
        assert page.text("count").startswith(f"{left} of {len(edges)} edges have a {measure}")


def test_pan_and_zoom_which_brings_out_the_names(show):
    page = show(explore(GLOPSS()(torch.randn(400, 2))))
    assert not page.column("labels", "name")
    start, end = page.ask("plot", "[model.x_range.start, model.x_range.end]")
    plot = ScrollOrigin.from_viewport(*page.pixel_of("0"))
    actions = page.point_at("0")
    for _ in range(6):
        actions.scroll_from_origin(plot, 0, -200)
    actions.pause(1).perform()
    near, far = page.ask("plot", "[model.x_range.start, model.x_range.end]")
    assert far - near < (end - start) / 2
    assert page.column("labels", "name")
    page.search("17")
    assert "17" in page.column("labels", "name")
    near = page.ask("plot", "model.x_range.start")
    page.point_at("17").click_and_hold().move_by_offset(60, 0).move_by_offset(
        20, 0
    ).release().perform()
    assert page.ask("plot", "model.x_range.start") < near


def test_it_has_the_layout_and_the_colours_of_the_still_picture(show):
    kinds = ["a"] * 7 + ["b"] * 5
    page = show(
        explore(GRAPH, color_by=kinds, legend_title="kind", facts={"size": range(0, 36, 3)})
    )
    dots = draw_graph(GRAPH, color_by=kinds).axes[0].collections[-2:]
    points = np.column_stack([page.column("nodes", axis) for axis in "xy"])
    np.testing.assert_allclose(points, np.vstack([group.get_offsets() for group in dots]))
    assert page.column("nodes", "colour") == ["#0072B2"] * 7 + ["#D55E00"] * 5
    assert "a (7)" in page.text("legend")
    page.choose("colour", "community")
    assert "a (7)" not in page.text("legend")


def test_signs_directions_and_hidden_nodes(show):
    x = torch.randn(3, 600, dtype=torch.float64)
    x[1, 1:] -= x[0, :-1]
    page = show(explore(TableGLOPSS.from_pretrained()(x), positions=[[0, 0], [1, 0], [0, 1]]))
    assert page.column("lines", "colour") == ["#C8102E"]
    assert page.column("arrows", "x") == [pytest.approx(0.6)]
    page.search("1")
    assert page.column("rows", "direction")[0] < 0.2

    fields = {"num_hidden": torch.tensor(1), "noise": torch.tensor(0.0)}
    graph = LatentGraph(torch.zeros(3, 3), hidden_weights=torch.tensor([[1.0], [3], [0]]), **fields)
    page = show(explore(graph))
    page.search("hidden 1")
    assert cells(page) == ["1", "0"]
    assert page.column("nodes", "marker")[-1] == "diamond"


def test_time(show):
    graphs = [GLOPSS(3)(TABLE[:100]), GLOPSS(3)(TABLE[:100]), GLOPSS(3)(TABLE[NAMES[::-1]][200:])]
    page = show(explore(dict(zip(pd.date_range("2024-01-01", periods=3), graphs, strict=True))))
    points = page.column("nodes", "x")
    page.search("n3")
    assert page.text("time_label") == "2024-01-01 (1 of 3)"
    assert cells(page) == neighbours(graphs[0], 3)
    page.drag("time", 1)
    assert page.text("time_label") == "2024-01-03 (3 of 3)"
    assert cells(page) == neighbours(GLOPSS(3)(TABLE[200:]), 3)
    assert page.column("nodes", "x") == points
    moved = page.ask("curve", "[...model.data_source.data.y]")
    assert moved[0] == pytest.approx(0) != moved[1]
    assert len(page.column("cells", "left")) == 2 * len(neighbours(graphs[0], 3)) + len(cells(page))


def test_changes_are_marked(show):
    x = torch.randn(9, 1200)
    x = x[:8] + x[1:]
    x[[1, 6], 700:] = x[[6, 1], 700:]
    changes = find_changes(x, permutations=199, progress=False)
    page = show(explore(changes))
    assert page.ask("changes", "[...model.data_source.data.x]") == [changes[0].position]
    page.search("1")
    assert set(cells(page)[:2]) == {"0", "2"}
    page.drag("time", 1)
    assert set(cells(page)[:2]) == {"5", "7"}


@pytest.mark.parametrize("test", ["associate", "compare"])
def test_a_studys_threshold_is_on_the_p_value_and_its_colour_is_the_effect(test, show):
    x = torch.randn(2, 20, 8, 200)
    x[1, :, 5] += x[1, :, 2]
    x[0, :, 6] += x[0, :, 0]
    if test == "compare":
        result = compare(*x, permutations=500)
    else:
        result = associate(x.flatten(0, 1), ["a"] * 20 + ["b"] * 20, permutations=500)
    page = show(explore(result))
    found = len(result.to_pandas(0.05))
    pairs = len(result.to_pandas())
    assert page.text("count") == f"{found} of {pairs} pairs have a p-value of 0.05 or less"
    assert set(page.column("lines", "colour")) == {"#D55E00", "#0072B2"}
    page.search("5")
    assert (cells(page)[0], page.column("rows", "effect")[0] > 0) == ("2", True)
    page.drag("threshold", 0.33)
    assert len(page.column("lines", "x0")) == pairs


def test_markup_stays_text_everywhere(show):
    graphs = [Graph(1 - torch.eye(6))] * 6
    title = " ".join(MARKUP)
    facts = {title: MARKUP[:3] * 2}
    page = show(
        explore(graphs, names=MARKUP, times=MARKUP, title=title, color_by=MARKUP, facts=facts)
    )
    page.search("$$x^2$$")
    page.point_at(MARKUP[0]).pause(0.2).perform()
    assert set(cells(page)) == set(MARKUP) - {"$$x^2$$"}
    assert page.driver.title == page.text("banner").strip() == title
    for part in ("legend", "summary", "chosen"):
        assert all(text in page.text(part) for text in MARKUP)
    assert page.text("time_label").startswith(MARKUP[0])


@pytest.mark.parametrize("nodes", [1, 3])
def test_a_graph_with_no_edge(nodes, show):
    assert show(explore(Graph(torch.zeros(nodes, nodes)))).text("count").startswith("0 of 0")


def test_in_a_notebook(browser, tmp_path):
    (tmp_path / "cell.html").write_text(explore(GRAPH)._repr_html_(), "utf-8")
    browser.driver.get((tmp_path / "cell.html").as_uri())
    browser.driver.switch_to.frame(0)
    browser.wait_for_page()
    assert len(browser.column("lines", "x0")) == len(GRAPH.to_pandas())
    browser.driver.switch_to.default_content()


@pytest.fixture
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dates = pd.date_range("2024-01-01", periods=300, name="date")
    TABLE.assign(copy=2 * TABLE.n0).set_index(dates).to_csv("table.csv")
    nodes = {
        "name": [*NAMES, "copy"],
        "x": range(13),
        "y": np.arange(13) % 4,
        "kind": [*"ab" * 6, "a"],
    }
    pd.DataFrame(nodes).to_csv("nodes.csv", index=False)
    (tmp_path / "scans").mkdir()
    for scan in range(12):
        TABLE[25 * scan :][:25].to_csv(f"scans/s{scan}.csv", index=False)
    people = {"id": [f"s{scan}" for scan in range(12)], "group": [*"ab" * 6]}
    pd.DataFrame(people).to_csv("people.csv", index=False)


COMMANDS = {
    "learn table.csv": "read 13 nodes",
    "batch table.csv --window 100": "the last window ends",
    "batch scans": "12 table(s)",
    "changes table.csv --permutations 99": "change(s) of the graph",
    "compare scans --groups people.csv --permutations 99": "compared 6 table(s)",
    "associate scans --participants people.csv --test group --permutations 99": "tested 12",
}


@pytest.mark.usefixtures("_files")
@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_writes_a_page_with_its_summary(command, glopss, show, tmp_path):
    for name in ("out.png", "out.html"):
        status, _, said = glopss(*command.split(), "--nodes=nodes.csv", "--plot", name)
        assert status == 0, said
    page = show(tmp_path / "out.html")
    assert COMMANDS[command] in page.text("summary")
    assert page.column("nodes", "x")[:3] == [0, 1, 2]
    assert "kind" in page.ask("colour", "model.options")
    for line in said.splitlines():
        if line.startswith("warning: "):
            assert line.removeprefix("warning: ") in page.text("banner")
    if "--window" in command:
        page.drag("time", 0.5)
        assert page.text("time_label").startswith("2024-04-10 to 2024-07-18")


def test_the_demo(glopss, show, tmp_path):
    assert glopss("demo", "--plot", tmp_path / "demo.html")[0] == 0
    assert "F-score" in show(tmp_path / "demo.html").text("summary")


@pytest.mark.parametrize(
    ("limit", "advice"),
    [("NODES", "select"), ("EDGES", "degree"), ("FRAMES", "stride"), ("EDGES_IN_ALL", "stride")],
)
def test_past_a_limit_it_refuses_with_advice(limit, advice, monkeypatch):
    monkeypatch.setattr(scene, f"MOST_{limit}", 2)
    with pytest.raises(ValueError, match=f"holds up to 2 .*{advice}"):
        explore([GRAPH] * 3)


@pytest.mark.parametrize(
    ("shown", "options", "message"),
    [
        (TABLE, {}, "cannot explore this DataFrame"),
        ([], {}, "one or more"),
        ([GRAPH], {"times": [1, 2]}, "one for each of 1 graphs"),
        (GRAPH, {"facts": {"a": [1]}}, "one for each node"),
    ],
)
def test_bad_input(shown, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        explore(shown, **options)
