"""`glopss compare`: do the graphs of two groups of tables differ?"""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import torch

from .._core.checks import listing
from .._datasets.files import Tables, open_tables
from .._statistics.compare import Comparison, compare
from ..io._read import read_records, reading
from . import say
from .looks import check_look, look_of, page_for, wants_page
from .options import make_device, optional_estimator, table_options
from .outputs import check_outputs, check_table_name, save_picture, write_frame
from .studies import OnDevice, check_level, say_left_out, say_notes, say_where
from .summary import say_first_table

_GROUP_COLUMNS = ("group", "label", "class", "condition", "diagnosis")


class _Group(NamedTuple):
    title: str
    tables: OnDevice


def run(options: Namespace) -> int:
    """The exit status is 0 whether or not the groups differ."""
    _check(options)
    device = make_device(options.device)
    estimator = optional_estimator(options, device)
    first, second = _groups(options, device)
    if options.paired:
        if not options.groups:
            second = second._replace(tables=_matched(first.tables, second.tables))
        say(f"paired the tables, beginning with {first.tables.name(0)} and {second.tables.name(0)}")
    result = compare(
        first.tables,
        second.tables,
        estimator=estimator,
        paired=options.paired,
        permutations=options.permutations,
        block_length=options.block_length,
        seed=options.seed,
    )
    for group in (first, second):
        say_notes(group.tables.notes)
    _say_result(result, first, second, options)
    if wants_page(options):
        from ..plot._explore.scenes import comparison_scene

        scene = comparison_scene(result, options.level, second.title)
        title = f"{first.title} against {second.title}: p = {result.p_value:.2g}"
        page_for(scene, options, title).save(options.plot)
    elif options.plot:
        from ..plot import draw_comparison

        figure = draw_comparison(
            result,
            level=options.level,
            titles=(first.title, second.title),
            positions=look_of(options, result.names or []).get("positions"),
        )
        save_picture(figure, options.plot, dpi=120)
    write_frame(result.to_pandas(), options.output)
    return 0


def _check(options: Namespace) -> None:
    if (options.second is None) == (options.groups is None):
        raise ValueError("name the second group, or give `groups` for one folder, and not both")
    if options.group_column and not options.groups:
        raise ValueError("`group_column` names a column of a file; add `groups`")
    check_level(options.level)
    check_table_name(options.output)
    check_look(options)
    inputs = [options.first, options.second, options.groups, options.nodes]
    check_outputs([options.output, options.plot], inputs)


def _groups(options: Namespace, device: torch.device) -> list[_Group]:
    sources = [Path(path) for path in (options.first, options.second) if path]
    datasets = [open_tables(path, table_options(options)) for path in sources]
    for dataset in datasets:
        say_first_table(dataset)
        say_left_out(dataset)
    if options.groups is None:
        return [
            _Group(path.resolve().name, OnDevice(dataset, list(range(len(dataset))), device))
            for path, dataset in zip(sources, datasets, strict=True)
        ]
    with reading(options.groups):
        members = _members(options.groups, datasets[0], options.group_column)
    return [
        _Group(title, OnDevice(datasets[0], places, device)) for title, places in members.items()
    ]


def _members(path: Path, tables: Tables, called: str | None) -> dict[str, list[int]]:
    """Each group's tables, from a file with a row for each: its name, and its group."""
    place = {tables.origin(index).name: index for index in range(len(tables))}
    place |= {tables.name(index): index for index in range(len(tables))}
    rows = read_records(path)
    if not rows or min(map(len, rows)) < 2:
        raise ValueError("it needs two columns; give each table's name, and its group")
    header = [cell.lower() for cell in rows[0]]
    column = next((header.index(name) for name in _GROUP_COLUMNS if name in header), 1)
    if called is not None:
        if called.lower() not in header:
            raise ValueError(f"it has no column {called!r}; the columns are {listing(rows[0], 30)}")
        column = header.index(called.lower())
    naming = int(column == 0)
    members: dict[str, list[int]] = {}
    for row in rows[rows[0][naming] not in place :]:
        if row[naming] not in place:
            raise ValueError(
                f"it names {row[naming]!r}, which is none of the tables; remove that row"
            )
        members.setdefault(row[column], []).append(place[row[naming]])
    listed = [index for places in members.values() for index in places]
    if len(members) != 2 or len(set(listed)) < len(listed):
        raise ValueError(
            f"it has the groups {listing(map(repr, members))}; give exactly two, "
            "and each table once"
        )
    unlisted = [tables.name(index) for index in sorted(set(range(len(tables))) - set(listed))]
    if unlisted:
        say(f"left out {len(unlisted)} table(s) that have no group: {listing(unlisted)}")
    return members


def _matched(first: OnDevice, second: OnDevice) -> OnDevice:
    """The second group's tables in the order of their namesakes in the first."""
    names = [first.tables.name(index) for index in first.places]
    place = {second.tables.name(index): index for index in second.places}
    alone = sorted(set(names) ^ set(place))
    if alone:
        raise ValueError(
            f"{listing(alone)} stand(s) in one group only; for `paired`, "
            "give a subject's two files "
            "the same name, or list the pairs in the same order in `groups`"
        )
    return OnDevice(second.tables, [place[name] for name in names], second.device)


def _say_result(result: Comparison, first: _Group, second: _Group, options: Namespace) -> None:
    tested = f"the weights of --method {options.method}" if options.method else "their structure"
    say(
        f"compared {len(first.tables):,} table(s) of {first.title} with {len(second.tables):,} of "
        f"{second.title}, on {len(result.difference):,} nodes, by {tested}"
    )
    verdict = "differ" if result.p_value <= options.level else "were not found to differ"
    say(f"the graphs {verdict}: p = {result.p_value:.2g}")
    edges = result.to_pandas(options.level)
    say(f"{len(edges):,} edge(s) differ at a corrected p of {options.level:g} or less")
    for edge in edges[:10].itertuples():
        change = "stronger" if edge.difference > 0 else "weaker"
        say(
            f"  {edge.source} and {edge.target}: {change} in {second.title}, "
            f"by {abs(edge.difference):.2g} (p = {edge.p_value:.2g})"
        )
    say_where(result.names, result.node_p_values, options.level)
