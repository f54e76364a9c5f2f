"""The methods that need a tree, and the block recursions under their names in `compare`, `study` and `spy`."""

from treekkt.factor.recursion.block_factor import BlockFactor, factorize_blocks
from treekkt.model.kkt import KKT, build_kkt
from treekkt.model.problem import Problem
from treekkt.planning.methods import NEED_TREE
from treekkt.runtime.errors import InputError

RECURSION_NAMES = ("sc", "ph", "sc-dense", "ph-dense")


def is_recursion(method: object) -> bool:
    return isinstance(method, str) and method in RECURSION_NAMES


def needs_tree(method: object) -> bool:
    return isinstance(method, str) and method in (*NEED_TREE, *RECURSION_NAMES)


def has_tree(subject: object) -> bool:
    """Return whether there is a tree of more than one node."""
    labelled = subject.structure if isinstance(subject, KKT) else subject if isinstance(subject, Problem) else None
    return labelled is not None and labelled.tree.num_nodes > 1


def recursion_factor(kkt: object, name: str) -> BlockFactor:
    if not isinstance(kkt, KKT):
        raise InputError(f"the recursion {name!r} needs the scenario tree: use build_kkt, label_kkt or --labels")
    return factorize_blocks(kkt, name[:2], sparse=not name.endswith("-dense"))


def with_equalities(problem: Problem) -> KKT:
    """Return the compact KKT matrix with a zero diagonal on equality rows, by which the recursions tell them from
    ranges.
    """
    return build_kkt(problem, E=problem.row_lower != problem.row_upper)
