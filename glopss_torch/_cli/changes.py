"""`glopss changes`: when did the graph of one long table change?"""

from argparse import Namespace
from dataclasses import replace

from .._core.checks import listing
from .._statistics.changes import find_changes
from ..io import read_table
from . import say
from .options import make_device, table_options
from .outputs import check_outputs, check_picture, check_table_name, save_picture, write_frame
from .summary import say_what_was_read


def run(options: Namespace) -> int:
    """The exit status is 0 whether or not there is a change."""
    check_table_name(options.output)
    if options.plot:
        check_picture(options.plot)
    check_outputs([options.output, options.plot], [options.input])
    device = make_device(options.device)
    table = read_table(options.input, **table_options(options))
    say_what_was_read(table)
    changes = find_changes(
        replace(table, x=table.x.to(device)),
        level=options.level,
        permutations=options.permutations,
        block_length=options.block_length,
        seed=options.seed,
    )
    say(f"found {len(changes)} change(s) of the graph at a level of {options.level:g}")
    for change in changes:
        date = "" if change.date is None else f" ({change.date})"
        say(
            f"  from observation {change.position:,}{date}, counted from 0: "
            f"{listing(change.nodes)} (p = {change.p_value:.2g})"
        )
    if options.plot:
        from ..plot import draw_changes

        save_picture(draw_changes(changes), options.plot, dpi=120)
    frame = changes.to_pandas()
    write_frame(frame.assign(nodes=frame.nodes.map(", ".join)), options.output)
    return 0
