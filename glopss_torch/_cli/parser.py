"""The commands, and the options that each has of its own."""

from argparse import Action, ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path
from typing import Any

from .._core.choices import GRAPH_FORMATS
from .shared_options import METHODS, add_estimator_options, add_method, add_table_options

_PICTURES = "as .png, .svg or .pdf, or as .html for a page to explore"
_COMMANDS = {  # each with its summary and an example
    "demo": (
        "make a network with hidden nodes, learn it, score it, draw it",
        "--method latent --plot demo.png",
    ),
    "learn": (
        "learn the graph of one table",
        "signals.csv --method table -o edges.csv --plot graph.png",
    ),
    "batch": (
        "learn a graph for each of many tables; run it again to resume",
        "tables --method table --table all.parquet",
    ),
    "associate": (
        "test whether the graph goes with a group or a score, allowing for age or site",
        "scans --participants participants.tsv --test diagnosis --adjust age site",
    ),
    "compare": (
        "test whether the graphs of two groups of tables differ, and where",
        "patients controls -o differences.csv --plot differences.png",
    ),
    "changes": (
        "find when the graph of one long table changed, and at which nodes",
        "plant.csv --plot changes.png",
    ),
    "train": ("train an estimator from a config", "--config quick"),
}


class _Version(Action):
    """Looking the version up takes longer than the rest of `--help`, so it waits until asked."""

    def __call__(self, parser: ArgumentParser, *unused: Any, **more: Any) -> None:
        from .. import __version__

        print(f"glopss {__version__}")
        parser.exit()


def make_parser() -> ArgumentParser:
    """The parser of every command but `train`, whose options LightningCLI parses."""
    parser = ArgumentParser(
        prog="glopss",
        description="Learn a graph from signals on its nodes.",
        epilog=f"example: glopss learn {_COMMANDS['learn'][1]}",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: subparsers.add_parser(
            name,
            help=summary,
            description=summary,
            usage="%(prog)s " + _USAGES.get(name, "[options]"),
            epilog=f"example:\n  glopss {name} {example}",
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        for name, (summary, example) in _COMMANDS.items()
    }
    _demo(commands["demo"])
    _learn(commands["learn"])
    _batch(commands["batch"])
    _associate(commands["associate"])
    _compare(commands["compare"])
    _changes(commands["changes"])
    return parser


_USAGES = {
    "learn": "FILE [--method NAME] [-o FILE] [--plot FILE] [options]",
    "batch": "INPUT [--method NAME] [-o FOLDER] [--table FILE] [options]",
    "associate": "FOLDER --participants FILE --test COLUMN [--adjust COLUMN ...] [options]",
    "compare": "FIRST (SECOND | --groups FILE) [-o FILE] [--plot FILE] [options]",
    "changes": "FILE [-o FILE] [--plot FILE] [options]",
}


def _demo(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--method",
        choices=METHODS,
        default="glopss",
        help="the estimator to try; 'latent' finds a hidden hub (default: glopss)",
    )
    add("--seed", type=int, default=0, metavar="N", help="picks the network (default: 0)")
    add(
        "--plot",
        type=Path,
        default=Path("demo.png"),
        metavar="FILE",
        help=f"where to draw it, {_PICTURES} (default: demo.png)",
    )
    parser.set_defaults(nodes=None)


def _learn(parser: ArgumentParser) -> None:
    main = parser.add_argument_group("what most people need")
    add = main.add_argument
    add(
        "input",
        metavar="FILE",
        help="a table with a column for each node, in any common format, or - for standard input",
    )
    add_method(main, default="glopss")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help=f"where to write the graph, as .{', .'.join(GRAPH_FORMATS)} "
        "(default: an edge list on standard output)",
    )
    add("--plot", type=Path, metavar="FILE", help=f"draw the graph, {_PICTURES}")

    picture = parser.add_argument_group("the picture")
    _add_nodes(picture)
    add = picture.add_argument
    add(
        "--positions",
        metavar="FILE",
        help="a row for each node with x and y, or longitude and latitude",
    )
    _add_color_by(picture)
    add(
        "--view",
        choices=("network", "matrix"),
        help="a matrix suits a dense graph (default: network)",
    )
    add("--title", metavar="TEXT", help="above the picture (default: the file's name)")
    add_estimator_options(parser, with_pairs=True)
    add_table_options(parser)


def _batch(parser: ArgumentParser) -> None:
    main = parser.add_argument_group("what most people need")
    add = main.add_argument
    add(
        "input",
        metavar="INPUT",
        help="a folder of tables, a .npy or .npz stack of them, or with --window, one long table",
    )
    add_method(main, default="glopss")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="gets a file for each graph, from which a run resumes (default: NAME_graphs, "
        "beside --table)",
    )
    add(
        "--table",
        type=Path,
        metavar="FILE",
        help="also gather every edge of every graph in one .parquet, .csv or .tsv",
    )
    add(
        "--group",
        type=Path,
        metavar="FILE",
        help="write the group graph: each edge's mean weight, "
        "and as frequency its share of the graphs",
    )
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help=f"draw the group graph, {_PICTURES} that also moves through the windows",
    )
    add(
        "--window",
        type=int,
        metavar="N",
        help="slide a window of N observations over one table; "
        "a longer one gives steadier graphs and blurs changes",
    )

    picture = parser.add_argument_group("the picture")
    _add_nodes(picture)
    _add_color_by(picture)

    add = parser.add_argument_group("the run").add_argument
    add(
        "--stride",
        type=int,
        metavar="N",
        help="observations from one window's start to the next; more gives fewer graphs "
        "(default: the window's length)",
    )
    add(
        "--format", choices=GRAPH_FORMATS, default="csv", help="of each graph's file (default: csv)"
    )
    add(
        "--batch-size",
        type=int,
        default=64,
        metavar="N",
        help="tables that are read at once; more is faster and takes more memory (default: 64)",
    )
    add(
        "--processes",
        type=int,
        default=1,
        metavar="N",
        help="share the work among N processes on each machine, one for each GPU (default: 1)",
    )
    add(
        "--machines",
        type=int,
        default=1,
        metavar="N",
        help="share it among N machines that see the same output folder (default: 1)",
    )
    add_estimator_options(parser, with_pairs=True)
    add_table_options(parser)


def _associate(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what most people need").add_argument
    add(
        "folder",
        type=Path,
        metavar="FOLDER",
        help="has a table, or a subfolder of them, for each subject",
    )
    add(
        "--participants",
        type=Path,
        required=True,
        metavar="FILE",
        help="a table with a header, whose first column names each file or subfolder",
    )
    add(
        "--test",
        required=True,
        metavar="COLUMN",
        help="the outcome: numbers are a score, and words name groups",
    )
    add(
        "--adjust",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="what to allow for, such as age or site (default: nothing)",
    )
    add(
        "--subject",
        metavar="COLUMN",
        help="says which rows are the same person (default: each row is one)",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="a .csv of each pair's effect, p-value and q-value (default: standard output)",
    )
    add("--plot", type=Path, metavar="FILE", help=f"draw what was found, {_PICTURES}")
    test = parser.add_argument_group("the test")
    _add_test_options(test, permutations=5000)
    add_method(test, None, otherwise="correlations, less what noise explains")
    _add_nodes(parser.add_argument_group("the picture"))
    add_estimator_options(parser, with_pairs=False)
    add_table_options(parser)


def _compare(parser: ArgumentParser) -> None:
    main = parser.add_argument_group("what most people need")
    add = main.add_argument
    add(
        "first",
        metavar="FIRST",
        help="the first group: a folder of tables, a .npy or .npz stack, or one table",
    )
    add("second", nargs="?", metavar="SECOND", help="the second group, likewise")
    add(
        "--groups",
        type=Path,
        metavar="FILE",
        help="in place of SECOND: a row with the name and the group of each table of FIRST",
    )
    add(
        "--group-column",
        metavar="COLUMN",
        help="the column of --groups to use (default: one called group, or else the second)",
    )
    add(
        "--paired",
        action="store_true",
        help="the groups are the same subjects, matched by their files' names (default: unpaired)",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="a .csv of each edge's difference and corrected p-value (default: standard output)",
    )
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help=f"draw both group graphs and their differences, {_PICTURES}",
    )

    test = parser.add_argument_group("the test")
    _add_test_options(test, permutations=5000)
    _add_block_length(test)
    add_method(test, None, otherwise="each node's shares of its glopss weights")
    _add_nodes(parser.add_argument_group("the picture"))
    add_estimator_options(parser, with_pairs=False)
    add_table_options(parser)


def _changes(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("what most people need").add_argument
    add("input", metavar="FILE", help="one table whose rows are in time order")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="a .csv with a row for each change (default: standard output)",
    )
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help=f"draw the evidence over time, and the graphs before and after, {_PICTURES}",
    )
    _add_nodes(parser.add_argument_group("the picture"))
    test = parser.add_argument_group("the test")
    _add_test_options(test, permutations=999)
    _add_block_length(test)
    test.add_argument(
        "--device", default="cpu", help="where to compute, such as cuda (default: cpu)"
    )
    add_table_options(parser)


def _add_test_options(group: Any, permutations: int) -> None:
    add = group.add_argument
    add(
        "--permutations",
        type=int,
        default=permutations,
        metavar="N",
        help=f"more allow smaller p-values, and take longer (default: {permutations})",
    )
    add(
        "--level",
        type=float,
        default=0.05,
        metavar="P",
        help="the p-value up to which a result is reported; higher finds more, and more by chance "
        "(default: 0.05)",
    )
    add("--seed", type=int, default=0, metavar="N", help="decides the permutations (default: 0)")


def _add_block_length(group: Any) -> None:
    group.add_argument(
        "--block-length",
        type=int,
        metavar="N",
        help="observations of one table that are shuffled as a unit; "
        "longer is safer for signals with memory (default: from their memory)",
    )


def _add_nodes(group: Any) -> None:
    group.add_argument(
        "--nodes",
        metavar="FILE",
        help="a row of facts for each node; any coordinates in it place the nodes",
    )


def _add_color_by(group: Any) -> None:
    group.add_argument(
        "--color-by",
        metavar="COLUMN",
        help="colour the nodes by a column of --nodes, or by 'community'",
    )
