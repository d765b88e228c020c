"""The options that several commands have: those of the estimator, and those of the reader."""

from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path
from typing import Any

from .._core.choices import METRICS, SOLVERS

METHODS = {  # each with the options that it takes, of those that only some take
    "table": ("degree", "checkpoint", "allowed", "list_strength"),
    "glopss": (
        *("degree", "alpha", "beta", "gamma", "solver", "tol", "max_iter"),
        *("balanced", "metric", "prior", "prior_strength", "allowed"),
    ),
    "auto": (),
    "unrolled": ("degree", "checkpoint"),
    "neural": ("checkpoint",),
    "latent": ("num_hidden", "tol", "max_iter"),
}


def add_method(group: Any, default: str | None, otherwise: str = "") -> None:
    """Add `--method`, and `--degree` beside it. With no `default`, say what runs `otherwise`."""
    group.add_argument(
        "--method",
        choices=METHODS,
        default=default,
        metavar="NAME",
        help="'table' is for real data of any field, and gives each edge a probability, a sign and "
        "a direction. 'glopss' is the paper's exact graph. 'auto' is the general weights, for "
        "nodes that move together. 'unrolled' and 'neural' are trained on the paper's signals, "
        f"and 'latent' finds hidden nodes (default: {default or otherwise})",
    )
    group.add_argument(
        "--degree",
        type=float,
        metavar="K",
        help="the mean number of neighbours; more gives a denser graph (glopss and unrolled, "
        "default: 6; table, default: as the evidence supports)",
    )


def add_estimator_options(parser: ArgumentParser, with_pairs: bool) -> None:
    """Add the options that only some methods take, and the device."""
    add = parser.add_argument_group("any method").add_argument
    add(
        "--bootstrap",
        type=int,
        metavar="N",
        help="add each edge's frequency in N resamples; more are steadier and slower "
        "(default: none)",
    )
    add(
        "--standardize",
        action=BooleanOptionalAction,
        default=True,
        help="give each node mean 0 and variance 1 first, so that units do not matter "
        "(default: yes)",
    )
    add("--device", default="cpu", help="where to compute, such as cuda (default: cpu)")

    add = parser.add_argument_group("--method glopss").add_argument
    add(
        "--balanced",
        action="store_true",
        default=None,
        help="give dense and sparse regions about --degree neighbours alike, and weights from 0 "
        "to 1; the choice where the nodes are points, such as cells or documents",
    )
    add(
        "--metric",
        choices=METRICS,
        help="how far apart two nodes are; 'precomputed' takes the table as squared distances "
        "(default: euclidean)",
    )
    if with_pairs:
        add("--prior", type=Path, metavar="EDGES", help="a file of pairs of names to favour")
        add(
            "--prior-strength",
            type=float,
            metavar="X",
            help="from 0 to 1; higher keeps more of the prior's pairs (default: 0.3)",
        )
        add(
            "--allowed",
            type=Path,
            metavar="EDGES",
            help="a file of the only pairs that may be edges; --method table takes it too",
        )
    add(
        "--alpha",
        type=float,
        metavar="X",
        help="in place of --degree: the reward for each node's total weight; "
        "higher gives heavier and more edges (default: 1)",
    )
    add(
        "--beta",
        type=float,
        metavar="X",
        help="in place of --degree: the penalty on heavy edges; "
        "higher spreads the weight over more, lighter edges (default: 1)",
    )
    add(
        "--gamma",
        type=float,
        metavar="X",
        help="in place of --degree: the penalty on the paper's hidden-node term; "
        "higher gives fewer edges, and past 2 it changes nothing (default: 1)",
    )
    add(
        "--solver",
        choices=SOLVERS,
        metavar="NAME",
        help=f"one of {', '.join(SOLVERS)}; all give the same graph (default: auto)",
    )
    add(
        "--tol",
        type=float,
        metavar="X",
        help="the residual at which to stop; higher is faster and rougher; also for latent "
        "(default: 1e-8)",
    )
    add(
        "--max-iter",
        type=int,
        metavar="N",
        help="the steps after which to give up; also for latent (default: 1000, "
        "or 20000 for admm and grass)",
    )

    add = parser.add_argument_group("other methods").add_argument
    add(
        "--num-hidden",
        type=int,
        metavar="N",
        help="latent: how many hidden nodes to fit (default: as many as the data support)",
    )
    add(
        "--list-strength",
        action="store_true",
        default=None,
        help="table: add a column with each edge's partial correlation at its best lag",
    )
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="table, unrolled, neural: weights from glopss train (default: the shipped ones)",
    )


def add_table_options(parser: ArgumentParser) -> None:
    """Add the options of `read_table`."""
    description = "The reader finds these out, and says what it guessed. Set one to overrule it."
    add = parser.add_argument_group("reading the table", description).add_argument
    add(
        "--nodes-in",
        choices=("columns", "rows"),
        default="columns",
        help="whether each column or each row is a node (default: columns)",
    )
    add("--select", nargs="+", action="extend", metavar="NAME", help="use only these nodes")
    add(
        "--drop",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="leave out these columns or nodes",
    )
    add(
        "--missing",
        nargs="+",
        action="extend",
        metavar="CODE",
        help="the values that stand for a gap, or 'none'",
    )
    add(
        "--key",
        metavar="NAME",
        help="the array, sheet or member to read, where the file holds several",
    )
    add("--header", action=BooleanOptionalAction, help="whether the first row holds names")
    add("--header-row", type=int, metavar="N", help="the row that holds the names, counted from 1")
    add(
        "--rows",
        type=int,
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="the first and the last row of data, counted from 1",
    )
    add("--delimiter", metavar="CHAR", help="what separates the cells; 'tab' and 'space' work too")
    add("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="of the text, such as cp1251 or shift_jis")
    add(
        "--long",
        nargs=2,
        metavar=("TIME", "NODE"),
        help="the two key columns of a table with one value in each row",
    )
    add(
        "--no-long",
        dest="long",
        action="store_const",
        const=False,
        help="never take the table for such a long one",
    )
    add(
        "--value", metavar="NAME", help="the column to use, where a long table has several measures"
    )
    add(
        "--repeats",
        choices=("raise", "mean"),
        help="stop at two values for one time and node, or take their mean (default: raise)",
    )
    add(
        "--channel",
        type=int,
        metavar="N",
        help="which to use of an array of [observations, nodes, channels], from 0",
    )
