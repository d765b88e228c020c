"""`glopss changes`: when did the graph of one long table change?"""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from .._core.checks import listing
from .._statistics.changes import find_changes
from ..io import read_table
from . import say
from .looks import check_look, look_of, page_for, wants_page
from .options import make_device, table_options
from .outputs import check_outputs, check_table_name, save_picture, write_frame
from .summary import say_what_was_read


def run(options: Namespace) -> int:
    """The exit status is 0 whether or not there is a change."""
    check_table_name(options.output)
    check_look(options)
    check_outputs([options.output, options.plot], [options.input, options.nodes])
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
    if wants_page(options):
        from ..plot._explore.scenes import changes_scene

        title = f"{Path(options.input).name}: {len(changes)} change(s) of the graph"
        page_for(changes_scene(changes), options, title).save(options.plot)
    elif options.plot:
        from ..plot import draw_changes

        positions = look_of(options, table.names).get("positions")
        save_picture(draw_changes(changes, positions=positions), options.plot, dpi=120)
    frame = changes.to_pandas()
    write_frame(frame.assign(nodes=frame.nodes.map(", ".join)), options.output)
    return 0
