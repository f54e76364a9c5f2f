import sys
from argparse import Namespace
from collections import Counter
from functools import partial

from treekkt.commands.inputs import given, orderings_named
from treekkt.commands.output import deliver, require_one_on_stdout, working
from treekkt.formats.reading_options import ReadingOptions
from treekkt.model.structure import FORMS
from treekkt.plots.figures import require_figure_path, save_figure
from treekkt.plots.study import plot_study
from treekkt.runtime.errors import InputError, require_choice
from treekkt.studies.grid import MEASURES
from treekkt.studies.reports import failure_notes, study_text
from treekkt.studies.running import study


def run(arguments: Namespace) -> None:
    require_one_on_stdout(arguments)
    require_choice("measure", arguments.measure, MEASURES)
    if arguments.plot is not None:
        require_figure_path(arguments.plot, arguments.width)
    if arguments.csv not in (None, "-") and arguments.csv == arguments.latex:
        raise InputError("--csv and --latex need a file each")
    forms = FORMS if arguments.form == "both" else arguments.form or "compact"
    settings = given(arguments, "sizes", "bound", "max_flops", "backend", "effort", "threads")
    settings |= given(arguments, "shuffles", *vars(ReadingOptions()))
    settings["samples"] = settings.pop("sample", ())
    orderings = arguments.ordering and orderings_named(arguments.ordering)
    csv = None if arguments.csv == "-" else arguments.csv
    with working("searching") as progress:
        tell = progress if sys.stderr.isatty() else _log
        done = study(arguments.problem, orderings, forms, csv=csv, progress=tell, **settings)
    if done.resumed:
        _log(f"{done.resumed} of {len(done.rows)} rows were taken from {csv}")
    for reason, count in Counter(done.measured_anew.values()).items():
        first = next(key for key, its_reason in done.measured_anew.items() if its_reason == reason)
        _log(f"measured anew: {', '.join(first)}{f' and {count - 1} more' * (count > 1)}: {reason}")
    if len(done.failures) == len(done.rows):
        raise InputError("nothing could be measured:\n" + "\n".join(failure_notes(done.rows)))
    if arguments.json or "-" in (arguments.csv, arguments.latex):  # The table that says it is not printed.
        for note in failure_notes(done.rows):
            _log(note)
    deliver(
        done.to_json() if arguments.json else study_text(done.rows, arguments.measure),
        (arguments.csv if csv is None else None, done.to_csv),
        (arguments.latex, partial(done.to_latex, arguments.measure)),
    )
    if arguments.plot is not None:
        figure = plot_study(done, measure=arguments.measure, width=arguments.width, against=arguments.against)
        save_figure(figure, arguments.plot)


def _log(text: str) -> None:
    print(f"treekkt: {text}", file=sys.stderr, flush=True)
