"""What a job did."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from .._graph import Graph


@dataclass
class Report:
    """What `learn_all` did.

    Attributes:
        written: Graphs that this call learned.
        skipped: Graphs that the folder had already.
        failed: The reason for each item that gave no graph, by its name.
        left_out: The reason for each entry of an input folder that was not read, by its name.
        notes: What the reader skipped or guessed, each with the names of the items concerned.
        findings: What `diagnose` found, if it was asked to run, by the item's name.
        group: If it was asked for, the group graph. An edge's `frequency` is its share of the
            graphs that have both its nodes, and its weight is the mean over those, absences
            counting as zero.
        other_nodes: With a table or a group graph, the items whose nodes differ from those of most,
            each with the difference in words.
    """

    written: int = 0
    skipped: int = 0
    failed: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict, compare=False)
    notes: dict[str, list[str]] = field(default_factory=dict, compare=False)
    findings: dict[str, list[Any]] = field(default_factory=dict, compare=False)
    group: Graph | None = field(default=None, compare=False)
    other_nodes: dict[str, str] = field(default_factory=dict, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Report()), **state)


def merged(reports: Iterable[Report]) -> Report:
    """Those of several processes as one."""
    whole = Report()
    for report in reports:
        whole.written += report.written
        whole.skipped += report.skipped
        whole.failed = dict(sorted((whole.failed | report.failed).items()))
        whole.left_out |= report.left_out
        whole.findings |= report.findings
        for note, names in report.notes.items():
            whole.notes[note] = sorted(whole.notes.get(note, []) + names)
    return whole
