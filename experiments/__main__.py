"""Run studies by name or by group."""

import argparse
import sys
from importlib import import_module
from pathlib import Path

from .harness import execute

GROUPS = {
    "paper": ("runtime", "convergence", "recovery", "buciulea", "theorems"),
    "estimators": (
        "unrolled",
        "iterations",
        "hubs",
        "l2g",
        "neural",
        "real",
        "fields",
        "trust",
        "unrelated",
    ),
    "data_sets": ("studies", "groups", "changes", "limits"),
    "benchmarks": (
        "layer",
        "widths",
        "solvers",
        "training",
        "large",
        "real_points",
        "approximate",
        "first_run",
        "page",
        "table_sizes",
        "files",
        "associate",
    ),
    "gnn": ("points", "bad_features", "bad_graph", "no_graph", "traffic", "graphs"),
}
STUDIES = {name: group for group, names in GROUPS.items() for name in names}


def main(arguments: list[str]) -> None:
    groups = "; ".join(f"{group}: {', '.join(names)}" for group, names in GROUPS.items())
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__, epilog=groups)
    parser.add_argument("names", nargs="+", choices=[*GROUPS, *STUDIES], metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--output", type=Path, default=Path("runs/experiments"))
    parser.add_argument("--redraw", action="store_true", help="use the CSV of an earlier run")
    parser.add_argument("--docs", action="store_true", help="put the tables and figures in docs/")
    parser.add_argument("--device", help="such as cuda, for the studies `layer` and `solvers`")
    options = parser.parse_args(arguments)
    if options.quick and options.docs:
        parser.error("quick results are not for the docs; leave out --quick or --docs")
    more = {"device": options.device} if options.device else {}
    if more and not set(options.names) <= {"layer", "solvers"}:
        parser.error("only the studies `layer` and `solvers` take --device")
    for name in (name for given in options.names for name in GROUPS.get(given, [given])):
        study = import_module(f"experiments.{STUDIES[name]}.{name}")
        execute(study, options.output, options.quick, options.redraw, options.docs, **more)


if __name__ == "__main__":
    main(sys.argv[1:])
