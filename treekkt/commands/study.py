import sys
from argparse import Namespace
from functools import partial

from treekkt.commands.inputs import given, reading_options
from treekkt.commands.output import deliver, require_one_on_stdout, working
from treekkt.model.structure import FORMS
from treekkt.plots.figures import require_figure_path, save_figure
from treekkt.plots.study import plot_study
from treekkt.runtime.errors import InputError
from treekkt.studies.running import study
from treekkt.studies.table import failure_notes, study_text


def run(arguments: Namespace) -> None:
    require_one_on_stdout(arguments)
    if arguments.plot is not None:
        require_figure_path(arguments.plot, arguments.width)
    if arguments.csv not in (None, "-") and arguments.csv == arguments.latex:
        raise InputError("--csv and --latex need a file each")
    forms = FORMS if arguments.form == "both" else arguments.form or "compact"
    settings = given(arguments, "sizes", "bound", "max_flops", "backend", "effort", "threads")
    settings |= vars(reading_options(arguments))
    csv = None if arguments.csv == "-" else arguments.csv
    with working("searching") as progress:
        tell = progress if sys.stderr.isatty() else _log
        done = study(arguments.problem, arguments.ordering, forms, csv=csv, progress=tell, **settings)
    if done.resumed:
        _log(f"{done.resumed} of {len(done.rows)} rows were taken from {csv}")
    if len(done.failures) == len(done.rows):
        raise InputError("nothing could be measured:\n" + "\n".join(failure_notes(done)))
    if arguments.json or "-" in (arguments.csv, arguments.latex):  # The table that says it is not printed.
        for note in failure_notes(done):
            _log(note)
    deliver(
        done.to_json() if arguments.json else study_text(done, arguments.measure),
        (arguments.csv if csv is None else None, done.to_csv),
        (arguments.latex, partial(done.to_latex, arguments.measure)),
    )
    if arguments.plot is not None:
        save_figure(plot_study(done, measure=arguments.measure, width=arguments.width), arguments.plot)


def _log(text: str) -> None:
    print(f"treekkt: {text}", file=sys.stderr, flush=True)
