from argparse import Namespace
from pathlib import Path

from treekkt.commands.inputs import given, load_subject, orderings_named, own_permutation
from treekkt.commands.output import deliver, require_one_on_stdout, working
from treekkt.comparison.measuring import default_orderings
from treekkt.formats.matrices.recording import is_recording, read_recording
from treekkt.model.problem import Problem
from treekkt.plots.figures import require_figure_path, save_figure
from treekkt.plots.stability import plot_stability
from treekkt.replay.running import stability
from treekkt.runtime.errors import InputError


def run(arguments: Namespace) -> None:
    require_one_on_stdout(arguments)
    if arguments.plot is not None:
        require_figure_path(arguments.plot, arguments.width)
    methods = orderings_named(arguments.ordering or default_orderings())
    with working("reading") as progress:
        is_recorded = len(arguments.problem) == 1 and is_recording(arguments.problem[0])
        subject = arguments.problem[0] if is_recorded else load_subject(arguments)
        if arguments.permutation is not None:
            if isinstance(subject, Problem):
                raise InputError("--permutation needs a recording or a matrix, since a solve presolves its problem")
            recorded = read_recording(arguments.problem[0]) if is_recorded else []
            methods["user"] = own_permutation(recorded[0].matrix() if recorded else subject, arguments)
        progress("factoring")
        table = stability(subject, methods, **given(arguments, "max_flops", "effort", "threads"))
    table.name = table.name or Path(arguments.problem[0]).name
    shown = table.to_json() if arguments.json else str(table)
    deliver(shown, (arguments.csv, table.to_csv), (arguments.latex, table.to_latex))
    if arguments.plot is not None:
        save_figure(plot_stability(table, width=arguments.width), arguments.plot)
