from argparse import Namespace
from typing import Any

from treekkt.commands.inputs import as_kkt, given, load_subject, own_permutation
from treekkt.commands.output import report, working
from treekkt.comparison.measuring import labelled_methods
from treekkt.comparison.recursions import is_recursion, with_equalities
from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.planning.methods import order
from treekkt.plots.elimination_tree import plot_elimination_tree
from treekkt.plots.figures import require_figure_path, save_figure
from treekkt.plots.spy import spy
from treekkt.plots.tree import plot_tree
from treekkt.runtime.errors import InputError


def run(arguments: Namespace) -> None:
    paths = [path for path in (arguments.output, arguments.tree, arguments.etree) if path is not None]
    for path in paths:
        require_figure_path(path, arguments.width)
    names = list(labelled_methods(arguments.ordering or ["filtered"] * (arguments.permutation is None)))
    has_recursion = any(map(is_recursion, names))
    if arguments.etree is not None and (has_recursion or len(names) + (arguments.permutation is not None) > 1):
        raise InputError("--etree draws the tree of one ordering, and not that of a recursion")
    with working("reading") as progress:
        subject = load_subject(arguments)
        needs_equalities = has_recursion and isinstance(subject, Problem) and arguments.form != "expanded"
        kkt = with_equalities(subject) if needs_equalities else as_kkt(subject, arguments)  # type: ignore[arg-type]
        if arguments.tree is not None and not isinstance(kkt, KKT):
            raise InputError("--tree needs a problem, or a matrix with --labels")
        progress("ordering")
        methods: list[Any] = names + ([] if arguments.permutation is None else [own_permutation(kkt, arguments)])
        settings = given(arguments, "effort", "threads")
        orderings = [method if is_recursion(method) else order(kkt, method, **settings) for method in methods]
        progress("drawing")
        style = given(arguments, "panels", "pixels", "title", "zoom", "window", "width")
        save_figure(spy(kkt, orderings, **style), arguments.output)
        if arguments.tree is not None:
            save_figure(plot_tree(kkt.structure.tree, width=arguments.width), arguments.tree)
        if arguments.etree is not None:
            save_figure(plot_elimination_tree(kkt, orderings[0], width=arguments.width), arguments.etree)
    report(arguments.json, {"files": paths}, f"wrote {', '.join(paths)}")
