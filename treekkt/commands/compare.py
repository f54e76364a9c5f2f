from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

from treekkt.commands.inputs import as_kkt, given, load_subject, orderings_named, own_permutation
from treekkt.commands.output import deliver, require_one_on_stdout, working
from treekkt.comparison.running import compare, default_methods
from treekkt.model.structure import FORMS
from treekkt.plots.figures import require_figure_path, save_figure
from treekkt.plots.fill_bars import plot_fill_by_stage
from treekkt.runtime.errors import InputError


def run(arguments: Namespace) -> None:
    require_one_on_stdout(arguments)
    if arguments.plot is not None:
        require_figure_path(arguments.plot, arguments.width)
    with working("reading") as progress:
        subject = load_subject(arguments)
        forms = FORMS if arguments.form == "both" else arguments.form
        methods = orderings_named(arguments.ordering or default_methods(subject))
        if arguments.permutation is not None:
            if arguments.form == "both":
                raise InputError("a permutation fits one form; choose it with --form")
            forms = forms or "compact"
            methods["user"] = own_permutation(as_kkt(subject, arguments), arguments)
        settings = given(arguments, "bound", "max_flops", "backend", "effort", "threads")
        by_stage = arguments.by_stage or arguments.plot is not None
        table = compare(subject, forms, methods, by_stage=by_stage, progress=progress, **settings)
    table.name = table.name or Path(arguments.problem[0]).name
    asked = table if arguments.by_stage else replace(table, by_stage={})
    deliver(
        asked.to_json() if arguments.json else str(asked),
        (arguments.csv, partial(table.to_csv, by_stage=arguments.by_stage)),
        (arguments.latex, partial(table.to_latex, by_stage=arguments.by_stage)),
    )
    if arguments.plot is not None:
        save_figure(plot_fill_by_stage(table, width=arguments.width), arguments.plot)
