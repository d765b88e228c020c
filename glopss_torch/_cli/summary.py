"""What the commands say of a table and of its graph."""

from contextlib import suppress

from .._core.checks import listing
from .._datasets.files import Tables
from .._graph import Graph, network_of
from .._pretrained.base import NeuralGraph
from .._statistics.diagnose import allowed_for, diagnose
from ..io import Table
from ..io._table import contents_of
from . import say

DIRECTION_CAVEAT = (
    "'direction' is the chance that the source drives the target; "
    "it is a guess from timing and shape, and no proof of cause"
)
_MAX_FINDINGS = 8
_MOST_ALONE = 100


def say_what_was_read(table: Table) -> None:
    """Its size, its times and its nodes, the reader's notes, and its gaps."""
    size, nodes = contents_of(table)
    say(f"read {size}")
    say(nodes)
    for note in table.notes:
        say(note)
    if table.num_missing:
        say(f"{table.num_missing:,} missing values: none is filled, each pair uses what it shares")


def say_first_table(tables: Tables) -> None:
    """What the first table of many holds. If it is faulty, the run itself says so."""
    for place in range(min(len(tables), _MAX_FINDINGS)):
        with suppress(ValueError, OSError, MemoryError):
            size, nodes = contents_of(tables[place])
            say(f"{len(tables):,} table(s); {tables.name(place)} has {size}")
            say(nodes)
            if dates := tables.dates(len(tables) - 1):
                say(f"the last window ends at {dates['last']}")
            return


def say_what_was_found(graph: Graph, names: list[str]) -> None:
    """The edges, how they were found, the nodes with none, and any hidden nodes."""
    ends = graph.edge_index[0]
    say(f"found {len(ends) // 2:,} edges, mean degree {len(ends) / len(names):.1f}{_status(graph)}")
    alone = [names[node] for node in sorted(set(range(len(names))) - set(ends.tolist()))]
    if alone:
        say(
            f"{len(alone)} node(s) have no edge, so an edge list leaves them out: "
            f"{listing(alone, _MOST_ALONE)}"
        )
    if hasattr(graph, "direction") and len(ends):
        say(DIRECTION_CAVEAT)
    if hasattr(graph, "num_hidden"):
        say(f"found {int(graph.num_hidden)} hidden node(s)")
        network = network_of(graph, names)
        for node in list(network)[len(names) :]:
            say(f"  {node} touches {', '.join(network[node])}")


def say_findings(table: Table, is_prepared: bool) -> list[str]:
    """Say those of `diagnose`, and return the ones that the method does not allow for.

    A method that `is_prepared` allows for spikes and trends.
    """
    findings = sorted(diagnose(table), key=lambda finding: finding.kind == "duplicate")
    doubts = []
    for finding in findings[:_MAX_FINDINGS]:
        said = allowed_for(finding) if is_prepared else finding
        say(f"warning: {said}")
        if said == finding:
            doubts.append(finding.message)
    if findings[_MAX_FINDINGS:]:
        say(
            f"warning: {len(findings) - _MAX_FINDINGS} more group(s) of nodes are duplicates or "
            "totals"
        )
    return doubts


def _status(graph: Graph) -> str:
    if isinstance(graph, NeuralGraph):  # a network has a fixed depth, and nothing to reach
        return ", by a trained network"
    outcome = "converged" if graph.converged else "did not converge"
    return (
        f"; {outcome} in {int(graph.iterations)} iterations (residual {float(graph.residual):.0e})"
    )
