from argparse import Namespace
from pathlib import Path

from treekkt.commands.inputs import as_kkt, given, load_subject, own_permutation
from treekkt.commands.output import working
from treekkt.comparison import compare, default_methods
from treekkt.formats.text import writing
from treekkt.model.structure import FORMS
from treekkt.runtime.errors import InputError


def run(arguments: Namespace) -> None:
    if [arguments.json, arguments.csv == "-", arguments.latex == "-"].count(True) > 1:
        raise InputError("only one of --json, --csv and --latex can go to stdout; give the others a file")
    with working("reading") as progress:
        subject = load_subject(arguments)
        forms = FORMS if arguments.form == "both" else arguments.form
        methods = {name: name for name in arguments.ordering or default_methods(subject)}
        if arguments.permutation is not None:
            if arguments.form == "both":
                raise InputError("a permutation fits one form; choose it with --form")
            forms, methods["user"] = forms or "compact", own_permutation(as_kkt(subject, arguments), arguments)
        table = compare(
            subject, forms, methods, progress=progress, **given(arguments, "max_flops", "backend", "effort", "threads")
        )
    table.name = table.name or Path(arguments.problem[0]).name
    shown = table.to_json() if arguments.json else str(table)
    for path, text in ((arguments.csv, table.to_csv()), (arguments.latex, table.to_latex())):
        if path == "-":
            shown = text.rstrip("\n")
        elif path is not None:
            with writing(path) as stream:
                stream.write(text)
    print(shown)
