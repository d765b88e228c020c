"""The options of every command."""

from argparse import ArgumentParser, BooleanOptionalAction, RawDescriptionHelpFormatter
from pathlib import Path

_METHODS = ("glopss", "unrolled", "neural", "latent", "auto")
_FORMATS = ("csv", "tsv", "graphml", "npz", "pt")
_EXAMPLES = {
    "demo": "--method latent --plot demo.png",
    "learn": "signals.csv --method auto -o edges.csv --plot graph.png",
    "batch": "tables --method auto -o graphs",
    "train": "--config quick",
}


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="glopss",
        description="Learn a graph from signals on its nodes.",
        epilog=f"example: glopss learn {_EXAMPLES['learn']}",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=f"example:\n  glopss {name} {_EXAMPLES[name]}",
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    add = command(
        "demo", "make a network with hidden nodes, learn it, score it, draw it"
    ).add_argument
    add("--method", choices=_METHODS, default="glopss", help="'latent' finds a hidden hub")
    add("--seed", type=int, default=0, help="picks the network")
    add("--plot", type=Path, default=Path("demo.png"), metavar="FILE", help="default: demo.png")

    learn = command("learn", "learn the graph of one table")
    add = learn.add_argument
    add("input", metavar="FILE", help="text, .xlsx, .parquet, .npy, .npz, .pt, .mat, .h5, or -")
    add("-o", "--output", type=Path, metavar="FILE", help=f"by extension: {', '.join(_FORMATS)}")
    add("--plot", type=Path, metavar="FILE", help="draw the graph: .png, .svg or .pdf")
    add("--positions", metavar="FILE", help="names with x and y, or longitude and latitude")
    add("--nodes", metavar="FILE", help="a row of facts for each name; coordinates place the nodes")
    add("--color-by", metavar="COLUMN", help="a column of --nodes, or 'community'")
    add("--view", choices=("network", "matrix"), help="of the picture; default: network")
    add("--title", metavar="TEXT", help="of the picture; default: the file's name")

    batch = command("batch", "learn a graph for each of many tables; run it again to resume")
    add = batch.add_argument
    add("input", metavar="INPUT", help="a folder of tables, a .npy or .npz stack, or one table")
    add("-o", "--output", type=Path, required=True, metavar="FOLDER", help="gets a file per graph")
    add("--format", choices=_FORMATS, default="csv", help="of each graph; default: csv")
    add("--window", type=int, metavar="N", help="slide a window of N observations over one table")
    add("--stride", type=int, metavar="N", help="between windows; default: their length")
    add("--batch-size", type=int, default=64, metavar="N", help="tables read at once; default: 64")
    add("--processes", type=int, default=1, metavar="N", help="on each machine, one per device")
    add("--machines", type=int, default=1, metavar="N", help="that share the output folder")

    for each in (learn, batch):
        _add_estimator_options(each)
        _add_table_options(each)
    command("train", "train an unrolled estimator from a config")
    return parser


def _add_estimator_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the estimator").add_argument
    add(
        "--method",
        choices=_METHODS,
        default="glopss",
        help="use auto for real data; default: glopss",
    )
    add("--bootstrap", type=int, metavar="N", help="add each edge's frequency in N resamples")
    add("--degree", type=float, metavar="K", help="mean neighbours (glopss, unrolled); default: 6")
    for name in ("alpha", "beta", "gamma"):
        add(f"--{name}", type=float, metavar="X", help="in place of --degree (glopss); default: 1")
    add(
        "--solver",
        choices=("auto", "compiled", "newton", "sparse", "admm", "grass"),
        help="(glopss)",
    )
    add("--metric", choices=("euclidean", "cosine", "precomputed"), help="(glopss)")
    add("--prior", type=Path, metavar="EDGES", help="favour these pairs of names (glopss)")
    add("--prior-strength", type=float, metavar="X", help="from 0 to 1; default: 0.3")
    add("--allowed", type=Path, metavar="EDGES", help="join no pairs but these (glopss)")
    add("--tol", type=float, metavar="X", help="the residual to reach (glopss, latent)")
    add("--max-iter", type=int, metavar="N", help="(glopss, latent)")
    add("--num-hidden", type=int, metavar="N", help="(latent); default: as the data support")
    add("--checkpoint", type=Path, metavar="FILE", help="your own weights (unrolled, neural)")
    add("--standardize", action=BooleanOptionalAction, default=True, help="each node; default: yes")
    add("--device", default="cpu", help="such as cuda; default: cpu")


def _add_table_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the table").add_argument
    add("--nodes-in", choices=("columns", "rows"), default="columns", help="default: columns")
    add("--key", metavar="NAME", help="the array or sheet, where the file holds several")
    add("--select", nargs="+", action="extend", metavar="NAME", help="only these nodes")
    add("--drop", nargs="+", action="extend", default=[], metavar="NAME", help="not these columns")
    add("--header", action=BooleanOptionalAction, help="the first row is names; default: find out")
    add("--delimiter", metavar="CHAR", help="'tab' and 'space' work too; default: find out")
    add("--decimal", choices=(".", ","), metavar="CHAR", help="'.' or ','; default: find out")
    add("--header-row", type=int, metavar="N", help="the row of names, counted from 1")
    add("--rows", type=int, nargs=2, metavar=("FIRST", "LAST"), help="of data; default: find out")
    add("--missing", nargs="+", action="extend", metavar="CODE", help="for a gap, or 'none'")
    add("--long", nargs=2, metavar=("TIME", "NODE"), help="the key columns of a long table")
    add("--no-long", dest="long", action="store_const", const=False, help="never pivot")
    add("--value", metavar="NAME", help="the measure, where a long table has several")
    add("--repeats", choices=("raise", "mean"), help="of one time and node; default: raise")
    add("--channel", type=int, metavar="N", help="of [observations, nodes, channels], from 0")
