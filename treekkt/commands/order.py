import os
from argparse import Namespace

from treekkt.commands.inputs import as_kkt, chosen_method, given, load_subject
from treekkt.commands.output import report, working
from treekkt.formats.matrices.labels import write_labels
from treekkt.formats.matrices.matrix_market import write_matrix
from treekkt.formats.matrices.permutation import convert_permutation, write_integers
from treekkt.formats.mps.writer import write_mps
from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.ordering.fill import fill_of
from treekkt.ordering.interface import as_target
from treekkt.planning.control import Use
from treekkt.planning.gap import plan_improvement
from treekkt.planning.methods import make_plan
from treekkt.planning.planner import described, given_order
from treekkt.planning.report import explain
from treekkt.planning.survey import Survey
from treekkt.runtime.cores import thread_count
from treekkt.runtime.errors import InputError


def run(arguments: Namespace) -> None:
    written = []
    if arguments.improve:
        _require_something_to_improve(arguments)
    with working("reading") as progress:
        subject = load_subject(arguments)
        if arguments.mps is not None:
            if not isinstance(subject, Problem):
                raise InputError("--mps needs a problem, not a matrix")
            write_mps(subject, arguments.mps, arguments.form or "compact")
            written.append(arguments.mps)
        progress("ordering")
        kkt = as_kkt(subject, arguments)
        use = Use(threads=thread_count(arguments.threads), **given(arguments, "effort"))
        target = as_target(kkt)
        method = chosen_method(kkt, arguments)
        plan = plan_improvement(target, method, use) if arguments.improve else make_plan(Survey(target, use), method)
        ordering = described(plan)
        fill = fill_of(plan.chosen.elimination)
        permutation = convert_permutation(ordering.permutation, arguments.convention)
        progress("writing")
        inputs = [
            path
            for path in (*arguments.problem, arguments.labels, arguments.permutation)
            if path and os.path.exists(path)
        ]
        for suffix, write, content in (
            (".perm", write_integers, permutation),
            (".mtx", write_matrix, kkt.matrix if isinstance(kkt, KKT) else kkt),
            (".labels.csv", write_labels, kkt.structure if isinstance(kkt, KKT) else None),
            (".classes", write_integers, ordering.classes),
        ):
            path = f"{arguments.output}{suffix}"
            is_input = os.path.exists(path) and any(os.path.samefile(path, source) for source in inputs)
            if arguments.output is not None and content is not None and not is_input:
                write(content, path)  # type: ignore[arg-type]
                written.append(path)
    facts = {
        "ordering": ordering.method,
        "dimension": permutation.size,
        **vars(fill),
        "convention": arguments.convention,
    }
    summary = f"{ordering.method}: {permutation.size:,} indices, nnz(L) {fill.nnz:,}, flops {fill.flops:.3g}"
    if arguments.improve:
        facts["given_nnz"] = before = given_order(plan).nnz
        summary += f"\nthe given order has nnz(L) {before:,}"
    if ordering.repetition is not None:
        facts["repetition"] = str(ordering.repetition)
        summary = f"{summary}\n{ordering.repetition}"
    if arguments.explain:
        facts["report"] = explain(plan)
        summary = f"{summary}\n\n{facts['report']}\n"
    outcome = f"wrote {', '.join(written)}" if written else "nothing written; give -o STEM"
    report(arguments.json, {**facts, "files": written}, f"{summary}\n{outcome}")


def _require_something_to_improve(arguments: Namespace) -> None:
    if arguments.permutation is None and arguments.ordering is None:
        raise InputError("--improve needs an order to start from; give --permutation or --ordering")
    paths = arguments.permutation, f"{arguments.output}.perm"
    if (
        None not in (arguments.permutation, arguments.output)
        and all(map(os.path.exists, paths))
        and os.path.samefile(*paths)
    ):
        raise InputError(f"the improved order would overwrite {arguments.permutation}; give another -o STEM")
