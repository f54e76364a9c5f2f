from argparse import Namespace
from dataclasses import replace
from typing import Any

from treekkt.commands.inputs import as_kkt, given, load_subject, orderings_named, own_permutation
from treekkt.commands.output import report, working
from treekkt.comparison.measuring import labelled_methods
from treekkt.comparison.recursions import is_recursion, with_equalities
from treekkt.graph.etree import eliminate
from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.ordering.interface import Ordering, as_target
from treekkt.planning.methods import order
from treekkt.plots.elimination_tree import plot_elimination_tree
from treekkt.plots.figures import require_figure_path, save_figure
from treekkt.plots.spy import spy
from treekkt.plots.tree import plot_tree
from treekkt.runtime.errors import InputError, warn

# The dense parts of L are about as wide as its longest column. Below this share of the side, they cannot be seen.
_HAIRLINE = 0.04


def run(arguments: Namespace) -> None:
    shows = arguments.show and _can_open_a_window()
    output = arguments.output or (None if shows else "spy.png")
    paths = [path for path in (output, arguments.tree, arguments.etree) if path is not None]
    for path in paths:
        require_figure_path(path, arguments.width)
    methods = dict(
        labelled_methods(orderings_named(arguments.ordering or ["filtered"] * (arguments.permutation is None)))
    )
    has_recursion = any(map(is_recursion, methods.values()))
    if arguments.etree is not None and (has_recursion or len(methods) + (arguments.permutation is not None) > 1):
        raise InputError("--etree draws the tree of one ordering, and not that of a recursion")
    with working("reading") as progress:
        subject = load_subject(arguments)
        needs_equalities = has_recursion and isinstance(subject, Problem) and arguments.form != "expanded"
        kkt = with_equalities(subject) if needs_equalities else as_kkt(subject, arguments)  # type: ignore[arg-type]
        if arguments.tree is not None and not isinstance(kkt, KKT):
            raise InputError("--tree needs a problem, or a matrix with --labels")
        progress("ordering")
        if arguments.permutation is not None:
            methods["user"] = own_permutation(kkt, arguments)
        settings = given(arguments, "effort", "threads")
        orderings: list[Any] = []
        for label, method in methods.items():
            found = method if is_recursion(method) else order(kkt, method, **settings)
            orderings.append(replace(found, method=label) if callable(method) else found)
        progress("drawing")
        style = given(arguments, "panels", "pixels", "title", "zoom", "window", "width", "scale")
        figure = spy(kkt, orderings, **style)
        if output is not None:
            save_figure(figure, output)
        if arguments.tree is not None:
            save_figure(plot_tree(kkt.structure.tree, width=arguments.width), arguments.tree)
        if arguments.etree is not None:
            save_figure(plot_elimination_tree(kkt, orderings[0], width=arguments.width), arguments.etree)
    lines = [f"wrote {', '.join(paths)}"] if paths else ["close the window to end"]
    if arguments.scale is None and _is_hairline(kkt, orderings):
        lines.append("at this size L is a hairline; --scale work shows where its flops are")
    report(arguments.json, {"files": paths}, "\n".join(lines))
    if shows:
        from matplotlib import pyplot

        pyplot.show()


def _can_open_a_window() -> bool:
    from matplotlib import pyplot
    from matplotlib.backends import BackendFilter, backend_registry

    if pyplot.get_backend().lower() not in backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE):
        return True
    warn("no window can be opened, so the figure is written to a file; --show needs a display, and Tk or Qt")
    return False


def _is_hairline(kkt: object, orderings: list[Any]) -> bool:
    graph = as_target(kkt).graph
    longest = [eliminate(graph, one.permutation).counts.max() for one in orderings if isinstance(one, Ordering)]
    return bool(longest) and min(longest) < _HAIRLINE * graph.size and graph.size > 1000
