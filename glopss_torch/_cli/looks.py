"""From the options of a picture to the arguments of the function that draws it, or to a page."""

from argparse import Namespace
from typing import Any

from ..io._graphs.nodes import read_column, read_facts, read_positions
from . import said
from .outputs import check_picture

_FOR_THE_PICTURE = ("positions", "nodes", "color_by", "view", "title")


def check_look(options: Namespace) -> None:
    """Raise if they do not go together."""
    given = {name for name in _FOR_THE_PICTURE if getattr(options, name, None)}
    if given and not options.plot:
        raise ValueError(f"`{min(given)}` is for the picture; add `plot`")
    if options.plot:
        check_picture(options.plot)
    if getattr(options, "view", None) == "matrix" and wants_page(options):
        raise ValueError("a page shows a network; leave out `view`, or draw a .png")
    has_file = given & {"nodes", "positions"}
    if "color_by" in given and options.color_by != "community" and not has_file:
        raise ValueError("`color_by` names a column of a file; add `nodes`, or use 'community'")


def look_of(options: Namespace, names: list[str]) -> dict[str, Any]:
    """The `positions`, `color_by` and `legend_title` of those nodes, as far as they are given."""
    positions = getattr(options, "positions", None)
    color_by = getattr(options, "color_by", None)
    look: dict[str, Any] = {}
    if positions or (options.nodes and getattr(options, "view", None) != "matrix"):
        look["positions"] = read_positions(
            positions or options.nodes, names, needed=bool(positions)
        )
    if color_by == "community":
        look["color_by"] = color_by
    elif color_by:
        look["color_by"] = read_column(options.nodes or str(positions), names, color_by)
        look["legend_title"] = color_by
    return look


def wants_page(options: Namespace) -> bool:
    """Whether the picture is to be a page to explore."""
    return options.plot is not None and options.plot.suffix.lower() == ".html"


def page_for(scene: Any, options: Namespace, title: str, positions: Any = None) -> Any:
    """With all that the command has said so far. `positions` serve if the options give none."""
    from ..plot._explore.page import page_of

    names = scene.frames[0].observed()
    look = look_of(options, names)
    if look.get("positions") is None:
        look["positions"] = positions
    facts = read_facts(options.nodes, names) if options.nodes else None
    command = f"glopss {options.command}"
    if getattr(options, "method", None):
        command += f" --method {options.method}"
    return page_of(scene, facts=facts, title=title, said=[f"made by {command}", *said], **look)
