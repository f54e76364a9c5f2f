from argparse import Namespace

from treekkt.commands.inputs import given
from treekkt.commands.output import report, working
from treekkt.formats.mps.writer import write_mps
from treekkt.formats.smps.writer import write_smps
from treekkt.generators.catalogue import generate
from treekkt.model.recombining import RecombiningProblem
from treekkt.runtime.errors import InputError


def run(arguments: Namespace) -> None:
    model = arguments.model
    stem = arguments.output or arguments.model
    size = arguments.size or {"power": [2, 2], "control": [8, 15]}.get(model, [4, 4, 4])
    inline = f"{model}:{'x'.join(map(str, size))}"
    if model == "pension":
        raise InputError(
            f"no file format holds its utility; generate pension-quadratic, or give {inline} as the problem"
        )
    with working("generating"):
        problem = generate(model, size, seed=arguments.seed, **given(arguments, "assets"))
        problem = problem.unroll() if isinstance(problem, RecombiningProblem) else problem
        advice = ""
        if problem.row_node.min() < 0 or problem.tree.nodes_at(0).size > 1:
            write_mps(problem, f"{stem}.mps")
            files = [f"{stem}.mps"]
            advice = f"\nSMPS cannot express this model; give {inline} to the other commands"
        else:
            files = [str(path) for path in write_smps(problem, stem)]
    tree = problem.tree
    facts = {"stages": tree.num_stages, "scenarios": tree.num_scenarios, "nodes": tree.num_nodes}
    facts |= {"rows": problem.num_rows, "columns": problem.num_columns, "nonzeros": problem.num_nonzeros}
    sizes = ", ".join(f"{count:,} {what}" for what, count in facts.items())
    report(arguments.json, {**facts, "files": files}, f"{sizes}\nwrote {', '.join(files)}{advice}")
