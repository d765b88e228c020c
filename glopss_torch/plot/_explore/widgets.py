"""A scene as Bokeh's models. `update.js` fills them, whenever a control has changed."""

import math
from importlib.resources import files
from itertools import accumulate
from typing import Any

import numpy as np
from bokeh import events, models
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.plotting import figure

from .._colours import EDGE, GROUND, HIDDEN, NEGATIVE, STRONGER, WEAKER, Colouring
from .._edges import ARROW_AT, SURE, edge_scale
from . import legends
from .scene import Scene, Timeline

_PIXELS_PER_POINT = 1.5
_NOW = "#F0C000"  # of the band that marks the time on both charts
_CHART_HEIGHT = 165
_NEIGHBOURS_IN_TIME = 8  # the rows of the chosen node's chart
_LEAST_P_VALUE = 1e-4


def make_document(
    scene: Scene, points: np.ndarray, colourings: dict[str, Colouring], facts: list[str], title: str
) -> Document:
    """`points` and `facts` are each node's place and its text. The first colouring is shown."""
    observed = len(scene.frames[0].observed())
    hidden = len(scene.frames[0].hidden)
    edges = _edge_columns(scene)
    style = _edge_style(scene, edges)
    styles = {
        name: legends.node_styles(colours, observed, hidden) for name, colours in colourings.items()
    }
    parts: dict[str, Any] = _controls(scene, list(colourings))
    parts |= _plot(scene, points)
    parts |= _table(edges)
    centre = [parts["plot"]]
    if scene.timeline is not None:
        parts |= _time(scene.timeline)
        charts = row(parts["curve_chart"], parts["node_chart"], sizing_mode="stretch_width")
        centre += [parts["time_label"], parts["time"], charts]

    edge_counts = [frame.ends.shape[1] for frame in scene.frames]
    data = {
        "edges": models.ColumnDataSource(edges),
        "first_edges": list(accumulate(edge_counts, initial=0)),
        "observed": observed,
        "facts": facts,
        "style": style,
        "colourings": list(styles.values()),
        "sliders": [_slider(name, edges[name], first) for name, first in scene.thresholds.items()],
    }
    code = files(__package__).joinpath("update.js").read_text("utf-8")
    update = models.CustomJS(code=code, args=parts | data)
    for name in ("search", "measure", "threshold", "colour", "time"):
        if name in parts:
            parts[name].js_on_change("value", update)
    parts["nodes"].selected.js_on_change("indices", update)
    parts["plot"].js_on_event(events.RangesUpdate, update)
    parts["plot"].js_on_change("inner_width", update)

    texts = [
        parts["legend"],
        _html(legends.edge_legend(scene, edges, style["drawn"])),
        _html(legends.summary(scene.summary), name="summary"),
    ]
    side = {"sizing_mode": "stretch_height", "styles": {"overflow-y": "auto"}}
    controls = [
        parts[name] for name in ("search", "measure", "threshold", "count", "chosen", "table")
    ]
    body = row(
        column(parts["colour"], *texts, width=260, **side),
        column(*centre, sizing_mode="stretch_both"),
        column(*controls, width=400, **side),
        sizing_mode="stretch_both",
        styles={"min-height": "0"},
    )
    document = Document()
    document.add_root(
        column(
            _html(legends.banner(title, scene.warnings), name="banner"),
            body,
            sizing_mode="stretch_both",
        )
    )
    document.js_on_event(events.DocumentReady, update)
    return document


def _html(text: str = "", **options: Any) -> models.Div:
    """Bokeh would take `$$` for mathematics."""
    return models.Div(
        text=text,
        disable_math=True,
        sizing_mode="stretch_width",
        styles={"overflow-wrap": "anywhere"},
        **options,
    )


def _edge_columns(scene: Scene) -> dict[str, np.ndarray]:
    """The edges of all frames, one frame after another."""
    frames = scene.frames
    source, target = np.hstack([frame.ends for frame in frames]).astype(np.uint16)
    columns = {"source": source, "target": target}
    for name in dict.fromkeys(name for frame in frames for name in frame.values):
        parts = [frame.values.get(name, np.full(frame.ends.shape[1], np.nan)) for frame in frames]
        columns[name] = np.concatenate(parts).astype(np.float32)
    return columns


def _edge_style(scene: Scene, edges: dict[str, np.ndarray]) -> dict[str, Any]:
    """That of the still pictures."""
    drawn = next(iter(scene.thresholds))
    top, widest = edge_scale(edges[drawn], drawn, len(edges[drawn]) / len(scene.frames))
    is_study = scene.effects is not None
    if is_study:
        drawn = "effect"
        top = float(np.abs(edges[drawn]).max(initial=0)) or 1.0
        widest = 3.0
    return {
        "drawn": drawn,
        "top": top,
        "widest": _PIXELS_PER_POINT * widest,
        "is_study": is_study,
        "positive": STRONGER if is_study else EDGE,
        "negative": WEAKER if is_study else NEGATIVE,
        "hidden": HIDDEN,
        "sure": SURE,
        "arrow_at": ARROW_AT,
    }


def _slider(name: str, values: np.ndarray, first: float | None) -> dict[str, float]:
    """The range of a threshold. That of a p-value or a q-value is in powers of ten."""
    if name.endswith("-value"):
        start = math.log10(min(_LEAST_P_VALUE, first or 1))
        return {"start": start, "end": 0, "step": 0.01, "value": math.log10(first or 1)}
    end = 1.0
    if name == "weight":
        end = float(values.max(initial=0)) or 1.0
    return {"start": 0, "end": end, "step": end / 200, "value": first or 0}


def _controls(scene: Scene, colourings: list[str]) -> dict[str, Any]:
    wide: dict[str, Any] = {"sizing_mode": "stretch_width"}
    measures = list(scene.thresholds)
    controls = {
        "search": models.AutocompleteInput(
            title="Find a node",
            placeholder="type a name, or click a node",
            completions=scene.frames[0].names,
            case_sensitive=False,
            search_strategy="includes",
            min_characters=1,
            max_completions=15,
            restrict=False,
            **wide,
        ),
        "measure": models.Select(title="Threshold on", options=measures, value=measures[0], **wide),
        "threshold": models.Slider(
            start=0, end=1, value=0, show_value=False, tooltips=False, **wide
        ),
        "colour": models.Select(
            title="Colour the nodes by", options=colourings, value=colourings[0], **wide
        ),
        "count": _html(render_as_text=True),
        "chosen": _html(render_as_text=True),
        "legend": _html(),
    }
    for name, control in controls.items():
        control.name = name
    return controls


def _source(name: str, *columns: str) -> models.ColumnDataSource:
    return models.ColumnDataSource({column: [] for column in columns}, name=name)


def _plot(scene: Scene, points: np.ndarray) -> dict[str, Any]:
    plot = figure(
        tools="pan,wheel_zoom,reset,save",
        active_scroll="wheel_zoom",
        match_aspect=True,
        x_axis_location=None,
        y_axis_location=None,
        sizing_mode="stretch_both",
        min_height=250,
        name="plot",
    )
    plot.toolbar.logo = None
    plot.grid.visible = False
    if scene.effects is not None:
        number = {name: place for place, name in enumerate(scene.network)}
        x0, y0 = points[[number[source] for source, _ in scene.network.edges]].T
        x1, y1 = points[[number[target] for _, target in scene.network.edges]].T
        plot.segment(x0=x0, y0=y0, x1=x1, y1=y1, color=GROUND, alpha=0.25)
    lines = _source("lines", "x0", "y0", "x1", "y1", "colour", "width", "alpha")
    plot.segment(
        "x0",
        "y0",
        "x1",
        "y1",
        line_color="colour",
        line_width="width",
        line_alpha="alpha",
        source=lines,
    )
    arrows = _source("arrows", "x", "y", "angle", "colour", "alpha")
    plot.scatter(
        marker="triangle",
        size=9,
        angle="angle",
        fill_color="colour",
        fill_alpha="alpha",
        line_color=None,
        source=arrows,
    )

    frame = scene.frames[0]
    size = float(np.clip(170 / max(len(points), 1) ** 0.5, 4, 13))
    is_hidden = np.array([name in frame.hidden for name in frame.names], bool)
    count = len(points)
    nodes = models.ColumnDataSource(
        {
            "name": frame.names,
            "x": points[:, 0],
            "y": points[:, 1],
            "size": np.where(is_hidden, 20, size),
            "outline": np.where(is_hidden, HIDDEN, "white").tolist(),
            "colour": ["white"] * count,
            "marker": ["circle"] * count,
            "angle": np.zeros(count),
            "alpha": np.ones(count),
        },
        name="nodes",
    )
    dots = plot.scatter(
        marker="marker",
        size="size",
        angle="angle",
        fill_color="colour",
        fill_alpha="alpha",
        line_color="outline",
        line_alpha="alpha",
        source=nodes,
    )
    dots.nonselection_glyph = None
    dots.selection_glyph = dots.glyph.clone(line_color="black", line_width=2, size=size + 6)
    plot.x_range.renderers = plot.y_range.renderers = [dots]  # so that no control moves the view
    labels = _source("labels", "x", "y", "name")
    plot.text(
        text="name",
        y_offset=-size / 2 - 2,
        text_align="center",
        text_font_size="11px",
        text_color="black",
        background_fill_color="white",
        background_fill_alpha=0.65,
        source=labels,
    )
    plot.add_tools(
        models.TapTool(renderers=[dots], mode="replace", visible=False),
        models.HoverTool(renderers=[dots], tooltips=[("node", "@name")], visible=False),
    )
    return {"plot": plot, "nodes": nodes, "lines": lines, "arrows": arrows, "labels": labels}


def _table(edges: dict[str, np.ndarray]) -> dict[str, Any]:
    """The chosen node's edges."""
    values = [name for name in edges if name not in ("source", "target")]
    rows = _source("rows", "neighbour", *values)
    columns = [models.TableColumn(field="neighbour", title="neighbour", width=130)]
    for name in values:
        number = models.ScientificFormatter(precision=3, power_limit_low=-4, nan_format="")
        title = "drives it" if name == "direction" else name
        columns.append(
            models.TableColumn(field=name, title=title, formatter=number, width=30 + 8 * len(title))
        )
    table = models.DataTable(
        source=rows,
        columns=columns,
        index_position=None,
        selectable=False,
        reorderable=False,
        sizing_mode="stretch_both",
        min_height=150,
        name="table",
    )
    return {"table": table, "rows": rows}


def _time(timeline: Timeline) -> dict[str, Any]:
    last = len(timeline.labels) - 1
    slider = models.Slider(
        start=0,
        end=max(last, 1),
        value=0,
        step=1,
        disabled=not last,
        show_value=False,
        tooltips=False,
        sizing_mode="stretch_width",
        name="time",
    )
    now = models.BoxAnnotation(fill_color=_NOW, fill_alpha=0.3, line_color=None, level="underlay")
    curve = _chart(timeline, timeline.curve_title, now)
    times, values = (np.asarray(part, float) for part in timeline.curve)
    curve.line(times, values, color=WEAKER, line_width=2, name="curve")
    curve.scatter(times, values, color=WEAKER, size=3)
    curve.y_range.start = float(values.min(initial=0))
    curve.vspan(x=list(timeline.changes), color=STRONGER, line_width=2, name="changes")

    cells = _source("cells", "left", "right", "bottom", "top", "colour", "alpha")
    history = _chart(timeline, "The chosen node's edges; darker is stronger", now.clone())
    history.quad(
        left="left",
        right="right",
        bottom="bottom",
        top="top",
        fill_color="colour",
        fill_alpha="alpha",
        line_color=None,
        source=cells,
    )
    neighbours = _source("neighbours", "name")
    history.y_range = models.Range1d(start=_NEIGHBOURS_IN_TIME - 0.5, end=-0.5)
    history.yaxis.ticker = list(range(_NEIGHBOURS_IN_TIME))
    history.yaxis.formatter = models.CustomJSTickFormatter(
        args={"neighbours": neighbours},
        code="return (neighbours.data.name[tick] ?? '').slice(0, 16)",
    )
    history.min_border_left = 100
    return {
        "time": slider,
        "time_label": _html(render_as_text=True, name="time_label"),
        "times": timeline.labels,
        "starts": [float(start) for start in timeline.starts],
        "marks": [now, *history.select(models.BoxAnnotation)],
        "curve_chart": curve,
        "node_chart": history,
        "cells": cells,
        "neighbours": neighbours,
        "most_neighbours": _NEIGHBOURS_IN_TIME,
    }


def _chart(timeline: Timeline, title: str, now: models.BoxAnnotation) -> Any:
    chart = figure(
        title=title,
        tools="",
        toolbar_location=None,
        x_range=(timeline.starts[0], timeline.starts[-1]),
        height=_CHART_HEIGHT,
        margin=(0, 0, 6, 0),
        sizing_mode="stretch_width",
    )
    chart.title.text_font_size = "11px"
    chart.grid.visible = False
    chart.axis.minor_tick_line_color = None
    chart.axis.major_label_text_font_size = "10px"
    chart.xaxis.ticker = list(timeline.ticks)
    # A formatter's result is plain text, which an override of a label is not.
    chart.xaxis.formatter = models.CustomJSTickFormatter(
        args={"texts": [text[:19] for text in timeline.ticks.values()]}, code="return texts[index]"
    )
    chart.add_layout(now)
    return chart
