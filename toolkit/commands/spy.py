from argparse import Namespace

from treekkt.commands.inputs import as_kkt, chosen_ordering, given, load_subject
from treekkt.commands.output import report, working
from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.named_recursions import RECURSION_NAMES, with_equalities
from treekkt.plots.figures import require_figure_path, save_figure
from treekkt.plots.spy import spy
from treekkt.plots.tree import plot_tree
from treekkt.runtime.errors import InputError


def run(arguments: Namespace) -> None:
    paths = [path for path in (arguments.output, arguments.tree) if path is not None]
    for path in paths:
        require_figure_path(path)
    with working("reading") as progress:
        subject, is_recursion = load_subject(arguments), arguments.ordering in RECURSION_NAMES
        needs_equalities = is_recursion and isinstance(subject, Problem) and arguments.form != "expanded"
        kkt = with_equalities(subject) if needs_equalities else as_kkt(subject, arguments)  # type: ignore[arg-type]
        if arguments.tree is not None and not isinstance(kkt, KKT):
            raise InputError("--tree needs a problem, or a matrix with --labels")
        progress("ordering")
        ordering = arguments.ordering if is_recursion else chosen_ordering(kkt, arguments)
        progress("drawing")
        save_figure(spy(kkt, ordering, **given(arguments, "panels", "pixels", "title")), arguments.output)
        if arguments.tree is not None:
            save_figure(plot_tree(kkt.structure.tree), arguments.tree)
    report(arguments.json, {"files": paths}, f"wrote {', '.join(paths)}")
