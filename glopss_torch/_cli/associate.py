"""`glopss associate`: does the graph go with a column of a table of participants?"""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.checks import listing
from .._datasets.files import open_study
from .._statistics.associate import Association, associate
from ..io._graphs.nodes import read_names
from ..io._read import read_records, reading
from ..io._text.cells import is_missing, is_number
from . import say
from .looks import look_of, page_for, wants_page
from .options import make_device, optional_estimator, table_options
from .outputs import check_outputs, check_picture, check_table_name, save_picture, write_frame
from .studies import OnDevice, check_level, say_left_out, say_notes, say_where
from .summary import say_first_table

_MOST_NAMES = 20


def run(options: Namespace) -> int:
    """The exit status is 0 whether or not there is an association."""
    _check(options)
    device = make_device(options.device)
    estimator = optional_estimator(options, device)
    dataset = open_study(options.folder, table_options(options), beside=options.participants)
    say_left_out(dataset)
    say_first_table(dataset)
    with reading(options.participants):
        participants = _participants(options.participants, options)
    rows = _rows_of_tables([dataset.aliases(place) for place in range(len(dataset))], participants)
    facts = participants.loc[list(rows.values())]
    tables = OnDevice(dataset, list(rows), device)
    result = associate(
        tables,
        _typed(facts[options.test]),
        covariates=pd.DataFrame(
            {name: _typed(facts[name]) for name in options.adjust}, range(len(rows))
        ),
        subjects=list(facts[options.subject] if options.subject else facts.index),
        estimator=estimator,
        permutations=options.permutations,
        seed=options.seed,
    )
    say_notes(tables.notes)
    if options.nodes:
        result = replace(result, names=read_names(options.nodes, result.names or []))
    _say_result(result, len(rows), options)
    if wants_page(options):
        from ..plot._explore.scenes import association_scene

        title = f"The graph against {options.test}: p = {result.p_value:.2g}"
        page_for(association_scene(result, options.level), options, title).save(options.plot)
    elif options.plot:
        from ..plot import draw_association

        look = look_of(options, result.names or [])
        figure = draw_association(
            result, level=options.level, positions=look.get("positions"), outcome=options.test
        )
        save_picture(figure, options.plot, dpi=120)
    write_frame(result.to_pandas(), options.output)
    return 0


def _check(options: Namespace) -> None:
    check_level(options.level)
    check_table_name(options.output)
    if options.plot:
        check_picture(options.plot)
    check_outputs(
        [options.output, options.plot], [options.folder, options.participants, options.nodes]
    )


def _participants(path: Path, options: Namespace) -> pd.DataFrame:
    """The columns that the options name, as text, by the first column. Rows with a gap go."""
    header, *rows = read_records(path) or [[""]]
    wanted = list(dict.fromkeys([options.test, *options.adjust, *filter(None, [options.subject])]))
    for name in wanted:
        if name not in header:
            raise ValueError(f"it has no column {name!r}; the columns are {listing(header, 30)}")
    cells = [dict(zip(header, row, strict=False)) for row in rows]
    frame = pd.DataFrame(cells, index=[row[0] for row in rows], columns=wanted).fillna("")
    if frame.index.has_duplicates:
        repeated = frame.index[frame.index.duplicated()].unique()
        raise ValueError(f"it names {listing(repeated)} more than once; give each one row")
    # "None" is a gap among numbers, and may be a group among words.
    has_gap = frame.map(lambda cell: is_missing(cell) and cell.lower() != "none").any(axis=1)
    if has_gap.any():
        say(
            f"left out {int(has_gap.sum()):,} participant(s) with no value in {listing(wanted)}: "
            f"{listing(frame.index[has_gap], _MOST_NAMES)}"
        )
    return frame[~has_gap]


def _rows_of_tables(aliases: Sequence[Sequence[str]], participants: pd.DataFrame) -> dict[int, str]:
    """By each table's place, the participant that it belongs to. It names whoever is left over."""
    rows = {}
    unlisted = []
    for place, names in enumerate(aliases):
        known = [name for name in names if name in participants.index]
        if known:
            rows[place] = known[0]
        else:
            unlisted.append(names[0])
    if not rows:
        raise ValueError(
            f"no participant ({listing(participants.index, 3)}) has a table "
            f"({listing(unlisted, 3)}); let the first column of `participants` name each one's "
            "file or subfolder"
        )
    absent = participants.index.difference(list(rows.values()))
    for names, lack in (
        (unlisted, "table(s) with no participant"),
        (absent, "participant(s) with no table"),
    ):
        if len(names):
            say(f"left out {len(names):,} {lack}: {listing(names, _MOST_NAMES)}")
    return rows


def _typed(cells: pd.Series) -> list[Any]:
    """Numbers if all the cells are, and else words. A slip among numbers is refused."""
    words = [cell for cell in cells if not is_number(cell)]
    if not words:
        return [float(cell.replace(",", ".")) for cell in cells]
    if 2 * len(words) < len(cells):
        raise ValueError(
            f"the column {cells.name!r} holds {words[0]!r} among numbers; mend or empty that cell"
        )
    return list(cells)


def _say_result(result: Association, tables: int, options: Namespace) -> None:
    kind = "a score"
    if result.groups is not None:
        kind = f"the groups {listing(result.groups)}"
    adjusted = f", allowing for {listing(options.adjust)}" if options.adjust else ""
    say(f"tested {tables:,} table(s) against {options.test}, as {kind}{adjusted}")
    verdict = "goes with" if result.p_value <= options.level else "was not found to go with"
    say(f"the graph {verdict} {options.test}: p = {result.p_value:.2g}")
    edges = result.to_pandas(options.level)
    discoveries = int((result.edge_q_values <= options.level).triu(1).sum())
    say(
        f"{len(edges):,} edge(s) have a corrected p of {options.level:g} or less, and "
        f"{discoveries:,} have such a false discovery rate"
    )
    for edge in edges[:10].itertuples():
        say(
            f"  {edge.source} and {edge.target}: effect {edge.effect:+.2g} (p = {edge.p_value:.2g})"
        )
    say_where(result.names, result.node_p_values, options.level)
