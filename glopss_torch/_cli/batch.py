"""`glopss batch`: many tables to a folder of graphs, and to one table of their edges."""

import re
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from .._core.checks import listing
from .._core.files import MANIFEST, check_distinct
from .._graph import network_of
from .._statistics.diagnose import Finding, allowed_for
from ..batch import Report, learn_all, open_dataset
from ..io import write_graph
from ..io._graphs.read import read_graph
from ..io._graphs.write import check_format
from . import say
from .looks import check_look, look_of, page_for, wants_page
from .options import PREPARED_METHODS, make_device, make_estimator, table_options
from .outputs import check_outputs, save_picture
from .summary import DIRECTION_CAVEAT, say_first_table

_MAX_NOTES = 40
_MOST_NAMES = 10
_FILE_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")


def run(options: Namespace) -> int:
    """The exit status is 1 if any table gave no graph."""
    folder = _output_folder(options)
    device = make_device(options.device)
    estimator = make_estimator(options)
    dataset = open_dataset(
        options.input, window=options.window, stride=options.stride, **table_options(options)
    )
    sharing: Any = nullcontext()
    if not options.processes == options.machines == 1:
        from .processes import shared_run

        sharing = shared_run(options, device)
    with sharing as trainer:
        report = learn_all(
            estimator,
            dataset,
            folder,
            format=options.format,
            batch_size=options.batch_size,
            device=device,
            trainer=trainer,
            prior=options.prior,
            allowed=options.allowed,
            diagnose=True,
            table=options.table,
            group=bool(options.group or options.plot),
        )
    if trainer is not None and not trainer.is_global_zero:
        return 0  # Lightning ends all processes as soon as another one reports a failure
    say_first_table(dataset)
    _say_what_was_seen(report, is_prepared=options.method in PREPARED_METHODS)
    if options.method == "table":
        say(DIRECTION_CAVEAT)
    for name, reason in report.failed.items():
        say(f"failed: {name}: {reason}")
    if report.group is not None and options.group:
        write_graph(report.group, options.group)
    if options.plot:
        _draw(report, dataset, folder, options)
    if options.table:
        say(
            f"gathered the edges of {report.written + report.skipped:,} graph(s) in {options.table}"
        )
    say(
        f"wrote {report.written:,} graph(s) to {folder}; "
        f"{report.skipped:,} were there already, and {len(report.failed):,} failed"
    )
    return int(bool(report.failed))


def _output_folder(options: Namespace) -> Path:
    """It also checks the other outputs, before any work is done."""
    others = [path for path in (options.table, options.group, options.plot) if path]
    if options.output is None and not others:
        raise ValueError("say where the graphs go: `output` for a folder, or `table` for one file")
    folder = options.output or others[0].with_name(f"{others[0].stem}_graphs")
    if folder.suffix.lower() in _FILE_SUFFIXES and not (folder / MANIFEST).exists():
        raise ValueError(
            f"-o names a folder, which gets a file for each graph; for every edge in one file, "
            f"use --table {folder}"
        )
    if options.group:
        check_format(options.group.suffix[1:])
    check_look(options)
    inputs = [options.input, options.nodes, options.prior, options.allowed, options.checkpoint]
    check_outputs(others, inputs)
    check_distinct([folder, *others], [Path(source) for source in inputs if source])
    for path in filter(None, (options.table, options.group)):
        if path.resolve().parent in (folder.resolve(), Path(options.input).resolve()):
            raise ValueError(f"{path} would pass for one of its folder's files; put it elsewhere")
    return folder


def _draw(report: Report, dataset: Any, folder: Path, options: Namespace) -> None:
    """The group graph. On a page, windows are shown one by one, at that graph's layout."""
    from ..plot import draw_graph
    from ..plot._explore.scenes import graph_scene, sequence_scene
    from ..plot._grounds import SHARE_OF_A_BATCH, common_edges

    group = report.group
    assert group is not None
    assert group.names is not None
    graphs = report.written + report.skipped
    common = common_edges(group, SHARE_OF_A_BATCH)
    look = look_of(options, group.names)
    if not wants_page(options):
        title = f"Edges in at least {SHARE_OF_A_BATCH:.0%} of {graphs:,} graphs"
        save_picture(draw_graph(common, title=title, **look), options.plot)
        return
    name = Path(options.input).resolve().name
    if options.window and graphs:
        places = [
            place for place in range(len(dataset)) if dataset.name(place) not in report.failed
        ]
        paths = [folder / f"{dataset.name(place)}.{options.format}" for place in places]
        times = [_when(dataset, place, options.window) for place in places]
        scene = sequence_scene([_frame(path, group.names) for path in paths], times)
        title = f"{name}, in {graphs:,} windows of {options.window:,} observations"
    else:
        scene = graph_scene(group, None)
        scene = scene._replace(thresholds=scene.thresholds | {"frequency": SHARE_OF_A_BATCH})
        title = (
            f"{name}: the edges of {graphs:,} graphs, with the share that has each as its frequency"
        )
    scene = scene._replace(network=network_of(common, None))
    page_for(scene, options, title).save(options.plot)


def _when(dataset: Any, place: int, window: int) -> str:
    """The first and the last date of a window, or else its observations, counted from 0."""
    dates = dataset.dates(place)
    if dates:
        return " to ".join(dates.values())
    first = int(dataset.name(place))
    return f"observation {first:,} to {first + window - 1:,}"


def _frame(path: Path, names: list[str]) -> Any:
    from ..plot._explore.scene import Frame

    _, index, values = read_graph(path, names)
    once = index[0] < index[1]
    return Frame(
        names=names,
        ends=index[:, once].numpy(),
        values={name: column[once].numpy() for name, column in values.items()},
    )


def _say_what_was_seen(report: Report, is_prepared: bool) -> None:
    for reason, names in _by_value(report.left_out).items():
        say(f"left out {len(names):,} of the input's entries, each {reason}: {_names(names)}")
    _say_notes(report.notes)
    for difference, names in list(_by_value(report.other_nodes).items())[:_MAX_NOTES]:
        say(f"{len(names):,} table(s) ({_names(names)}) have other nodes: each {difference}")
    by_kind: dict[str, dict[str, Finding]] = {}
    for name, findings in sorted(report.findings.items()):
        for finding in findings:
            by_kind.setdefault(finding.kind, {}).setdefault(name, finding)
    for kind, by_name in by_kind.items():
        name, finding = next(iter(by_name.items()))
        example = allowed_for(finding) if is_prepared else finding
        say(
            f"warning: '{kind}' in {len(by_name):,} table(s) ({_names(list(by_name))}). "
            f"In {name}, {example}"
        )


def _say_notes(notes: dict[str, list[str]]) -> None:
    """One line for each kind of note, whatever each table's own counts."""
    alike: dict[str, list[str]] = {}
    for note, names in notes.items():
        alike.setdefault(re.sub(r"[\d,]+ (?=\w+\(s\))", "some ", note), []).extend(names)
    for note, names in list(alike.items())[:_MAX_NOTES]:
        say(f"{len(names):,} table(s) ({_names(names)}): {note}")
    unsaid = sorted({name for names in list(alike.values())[_MAX_NOTES:] for name in names})
    if unsaid:
        say(
            f"{len(unsaid):,} table(s) ({_names(unsaid)}) have other notes, "
            "which `glopss learn` shows"
        )


def _by_value(by_name: dict[str, str]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name, value in by_name.items():
        names.setdefault(value, []).append(name)
    return names


def _names(names: list[str]) -> str:
    return listing(names, _MOST_NAMES)
