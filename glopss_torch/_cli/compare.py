"""`glopss compare`: do the graphs of two groups of tables differ?"""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch

from .._core.checks import listing
from .._inference.compare import Comparison, compare
from ..batch._sources import Tables, open_tables
from ..io import Table
from ..io._read import read_records, reading
from . import say
from .options import make_device, make_estimator, method_options, table_options
from .outputs import check_outputs, check_picture, check_table_name, save_picture, write_frame
from .summary import say_first_table

_GROUP_COLUMNS = ("group", "label", "class", "condition", "diagnosis")


class _Group(NamedTuple):
    """Some of a dataset's tables, which `compare` reads one at a time."""

    title: str
    tables: Tables
    places: list[int]
    device: torch.device


class _OnDevice:
    def __init__(self, group: _Group, notes: dict[str, dict[str, None]]) -> None:
        self.group = group
        self.notes = notes  # each with the tables that it is about

    def __len__(self) -> int:
        return len(self.group.places)

    def name(self, place: int) -> str:
        return self.group.tables.name(self.group.places[place])

    def __getitem__(self, place: int) -> Table:
        table = self.group.tables[self.group.places[place]]
        for note in table.notes:
            self.notes.setdefault(note, {})[self.name(place)] = None
        return replace(table, x=table.x.to(self.group.device))


def run(options: Namespace) -> int:
    """The exit status is 0 whether or not the groups differ."""
    _check(options)
    device = make_device(options.device)
    estimator = make_estimator(options).to(device) if options.method else None
    first, second = _groups(options, device)
    if options.paired:
        second = second if options.groups else _matched(first, second)
        pair = first.tables.name(first.places[0]), second.tables.name(second.places[0])
        say(f"paired the tables, beginning with {pair[0]} and {pair[1]}")
    notes: dict[str, dict[str, None]] = {}
    result = compare(
        _OnDevice(first, notes),
        _OnDevice(second, notes),
        estimator=estimator,
        paired=options.paired,
        permutations=options.permutations,
        block_length=options.block_length,
        seed=options.seed,
    )
    for note, names in list(notes.items())[:20]:
        say(f"{len(names):,} table(s) ({listing(names)}): {note}")
    _say_result(result, first, second, options)
    if options.plot:
        from ..plot import draw_comparison

        figure = draw_comparison(result, level=options.level, titles=(first.title, second.title))
        save_picture(figure, options.plot, dpi=120)
    write_frame(result.to_pandas(), options.output)
    return 0


def _check(options: Namespace) -> None:
    if (options.second is None) == (options.groups is None):
        raise ValueError("name the second group, or give `groups` for one folder, and not both")
    if not 0 < options.level < 1:
        raise ValueError("`level` is a chance; pass one between 0 and 1, such as 0.05")
    given = [*method_options(options), *(["bootstrap"] if options.bootstrap else [])]
    if given and options.method is None:
        raise ValueError(f"`{given[0]}` is an option of an estimator; add `method`")
    check_table_name(options.output)
    if options.plot:
        check_picture(options.plot)
    check_outputs([options.output, options.plot], [options.first, options.second, options.groups])


def _groups(options: Namespace, device: torch.device) -> list[_Group]:
    sources = [Path(path) for path in (options.first, options.second) if path]
    datasets = [open_tables(path, table_options(options)) for path in sources]
    for dataset in datasets:
        say_first_table(dataset)
        for name, reason in dataset.left_out.items():
            say(f"left out {name}, {reason}")
    if options.groups is None:
        return [
            _Group(path.resolve().name, dataset, list(range(len(dataset))), device)
            for path, dataset in zip(sources, datasets, strict=True)
        ]
    with reading(options.groups):
        members = _members(options.groups, datasets[0])
    return [_Group(title, datasets[0], places, device) for title, places in members.items()]


def _members(path: Path, tables: Tables) -> dict[str, list[int]]:
    """Each group's tables, from a file with a row for each: its name, and its group."""
    place = {tables.origin(index).name: index for index in range(len(tables))}
    place |= {tables.name(index): index for index in range(len(tables))}
    rows = read_records(path)
    if not rows or min(map(len, rows)) < 2:
        raise ValueError("it needs two columns; give each table's name, and its group")
    header = [cell.lower() for cell in rows[0]]
    column = next((header.index(name) for name in _GROUP_COLUMNS if name in header), 1)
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


def _matched(first: _Group, second: _Group) -> _Group:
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
    return second._replace(places=[place[name] for name in names])


def _say_result(result: Comparison, first: _Group, second: _Group, options: Namespace) -> None:
    tested = f"the weights of --method {options.method}" if options.method else "their structure"
    say(
        f"compared {len(first.places):,} table(s) of {first.title} with {len(second.places):,} of "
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
    names = result.names or []
    nodes = [
        name for name, p in zip(names, result.node_p_values, strict=True) if p <= options.level
    ]
    if nodes:
        say(f"{len(nodes):,} node(s) differ: {listing(nodes, 10)}")
