"""The arguments of every command. An option that is not given is None, so that the library's default applies."""

from argparse import REMAINDER, ArgumentParser
from collections.abc import Callable

_ORDERINGS = "filtered, tree, min-degree, amd, metis, normal, dual-normal, natural, best, FILE.py:FUNCTION"
_CONVENTIONS = ("scipy", "cholmod", "matlab", "pardiso", "mumps", "metis")
_FORMS = ("compact", "expanded")
_PROBLEM_KINDS = (
    "an MPS, LP, .sof.json or .problem.json file; three SMPS files, or one of them, their stem, folder or list; "
    "or like portfolio:4x4x4"
)


def integers(text: str) -> list[int]:
    return [int(word) for word in text.replace("x", ",").split(",")]


def words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def width(text: str) -> str | float:
    return text if text in ("single", "double") else float(text)


def window(text: str) -> tuple[int | None, int | None]:
    first, end = (int(word) if word else None for word in text.split(":"))
    return first, end


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")


def _explain(parser: ArgumentParser) -> None:
    parser.add_argument("--explain", action="store_true", help="say how the order was chosen, and where the time went")


def _width(parser: ArgumentParser) -> None:
    parser.add_argument("--width", type=width, metavar="W", help="of the figure: single or double column, or inches")


def _common(parser: ArgumentParser, matrix: bool, kinds: str = _PROBLEM_KINDS, sweeps: bool = False) -> None:
    parser.add_argument("problem", nargs="+", metavar="PROBLEM", help=kinds + "; or a matrix file" * matrix)
    _json(parser)
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    parser.add_argument("--effort", type=float, metavar="X", help="scales the search for an order, or a bound")
    reading = parser.add_argument_group("reading")
    if matrix:
        reading.add_argument("--labels", metavar="FILE", help="the tree node of each index of a matrix file")
        reading.add_argument("--permutation", metavar="FILE", help="an ordering of your own")
        reading.add_argument(
            "--convention", choices=_CONVENTIONS, default="scipy", help="of permutation files (default: scipy)"
        )
    reading.add_argument(
        "--tree-pattern",
        metavar="REGEX",
        help="for an MPS or LP file: its groups in a column's name are the path to its node; no match is the root",
    )
    reading.add_argument("--maximize", action="store_true", default=None, help="for a file that does not state it")
    reading.add_argument(
        "--inherit", choices=("parent", "core"), help="where a scenario finds what it leaves out (default: parent)"
    )
    reading.add_argument("--normalize", action="store_true", default=None, help="rescale probabilities to sum to 1")
    sample = "draw a tree with N children per node, or with a count for each stage"
    if sweeps:
        sample += "; repeat it for several sizes, or give the letter N and --sizes"
        reading.add_argument("--sample", action="append", metavar="N[xN...]", help=sample)
    else:
        reading.add_argument("--sample", type=integers, metavar="N[xN...]", help=sample)
    reading.add_argument("--seed", type=int, metavar="S", help="for --sample, the examples and Benders (default: 0)")
    reading.add_argument("--max-size", type=float, metavar="N", help="most rows, columns and nonzeros (default: 2e8)")


def _measuring(parser: ArgumentParser, default_form: str) -> None:
    parser.add_argument("--form", choices=(*_FORMS, "both"), help=f"default: {default_form}")
    listed = f"of {_ORDERINGS}, sc, ph, sc-dense, ph-dense"
    parser.add_argument("--ordering", "--orderings", type=words, action="extend", metavar="A[,B...]", help=listed)
    parser.add_argument("--bound", action="store_true", help="add a number of entries that no order gets below")
    parser.add_argument("--backend", help="supernodal (default) or cholmod")
    parser.add_argument(
        "--max-flops", type=float, metavar="N", help="only count costlier orderings (default: 2e10; 0: all)"
    )
    _tables(parser)


def _tables(parser: ArgumentParser) -> None:
    parser.add_argument("--csv", nargs="?", const="-", metavar="FILE", help="the table as CSV, on stdout without FILE")
    parser.add_argument("--latex", nargs="?", const="-", metavar="FILE", help="the table as LaTeX, likewise")
    _width(parser)


def _compare(parser: ArgumentParser) -> None:
    """compare the fill, flops and times of the orderings and the block recursions"""
    _common(parser, matrix=True)
    _measuring(parser, "both, the expanded one up to 1e6 indices")
    parser.add_argument("--by-stage", action="store_true", help="count by stage and kind; --csv and --latex give that")
    parser.add_argument("--plot", metavar="FILE", help="draw the entries by stage as stacked bars")


def _study(parser: ArgumentParser) -> None:
    """measure many problems against many orderings; with --csv FILE, a run resumes where the last one stopped"""
    _common(parser, False, "files, folders to search, or examples like portfolio:4x4 and portfolio:NxNx4", sweeps=True)
    _measuring(parser, "compact")
    parser.add_argument("--sizes", type=integers, metavar="N[,N...]", help="for the N in an example's size or a sample")
    parser.add_argument("--shuffles", type=int, metavar="N", help="give the median and range over N numberings")
    measure = "the numeric column of the CSV that table and plot show, such as flops or height (default: nnz)"
    parser.add_argument("--measure", default="nnz", metavar="COLUMN", help=measure)
    parser.add_argument("--against", choices=("indices", "scenarios"), default="indices", help="in the plot of growth")
    parser.add_argument("--plot", metavar="FILE", help="draw the performance profile and the growth")


def _stability(parser: ArgumentParser) -> None:
    """factor the matrices of a recorded run under each ordering, and measure the errors"""
    _common(parser, True, "the folder of a recording; a problem, which is solved and recorded first")
    listed = f"of {_ORDERINGS} (default: min-degree, amd, metis, filtered)"
    parser.add_argument("--ordering", "--orderings", type=words, action="extend", metavar="A[,B...]", help=listed)
    parser.add_argument("--max-flops", type=float, metavar="N", help="leave out costlier orderings (default: 2e10)")
    _tables(parser)
    parser.add_argument("--plot", metavar="FILE", help="draw the four figures along the run")


def _order(parser: ArgumentParser) -> None:
    """find an ordering, and write it for another code"""
    _common(parser, matrix=True)
    parser.add_argument("--form", choices=_FORMS, help="default: compact")
    parser.add_argument("--ordering", metavar="NAME", help=f"{_ORDERINGS} (default: filtered)")
    parser.add_argument("--improve", action="store_true", help="take fill off the --permutation or the --ordering")
    parser.add_argument("-o", "--output", metavar="STEM", help="write STEM.perm, .mtx, .labels.csv and .classes")
    _explain(parser)
    parser.add_argument("--mps", metavar="FILE", help="write the deterministic equivalent")


def _spy(parser: ArgumentParser) -> None:
    """draw K, the reordered K and L, or the factors of several orderings"""
    _common(parser, matrix=True)
    parser.add_argument("--form", choices=_FORMS, help="default: compact")
    listed = f"of {_ORDERINGS}, sc, ph, sc-dense, ph-dense; several stand side by side (default: filtered)"
    parser.add_argument("--ordering", type=words, metavar="A[,B...]", help=listed)
    parser.add_argument("-o", "--output", metavar="FILE", help="PNG, PDF or SVG (default: spy.png)")
    parser.add_argument("--scale", choices=("index", "work"), help="work: each index takes room by its flops")
    parser.add_argument("--show", action="store_true", help="open a window, in which zooming redraws in full detail")
    parser.add_argument("--panels", type=words, metavar="A[,B...]", help="of matrix, reordered, factor")
    parser.add_argument("--pixels", type=int, metavar="N", help="the side of a density image (default: 450)")
    parser.add_argument("--title", metavar="TEXT")
    parser.add_argument("--tree", metavar="FILE", help="also draw the scenario tree")
    parser.add_argument("--etree", metavar="FILE", help="also draw the elimination tree, with its repeats folded")
    parser.add_argument("--zoom", action="store_true", help="add insets of a repeated subtree and of the top")
    parser.add_argument("--window", type=window, metavar="FIRST:END", help="add an inset of these positions of L")
    _width(parser)


def _solve(parser: ArgumentParser) -> None:
    """solve the problem"""
    _common(parser, matrix=False)
    parser.add_argument(
        "--method", choices=("ipm", "splitting", "benders"), help="default: ipm; benders if recombining"
    )
    parser.add_argument("--tolerance", type=float, metavar="X", help="default: 1e-8 for ipm, else 1e-6")
    parser.add_argument("--max-iterations", type=int, metavar="N")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS")
    _explain(parser)
    parser.add_argument("--log", action="store_true", help="print the iterations on stderr")
    parser.add_argument("--csv", metavar="FILE", help="write all values and multipliers")
    parser.add_argument("--plot", metavar="FILE", help="draw the convergence")
    ipm = parser.add_argument_group("interior-point method")
    ipm.add_argument("--form", choices=_FORMS, help="default: compact")
    ipm.add_argument("--ordering", metavar="NAME", help=f"{_ORDERINGS} (default: filtered)")
    ipm.add_argument("--backend", help="supernodal (default), cholmod, sc or ph")
    ipm.add_argument(
        "--levels", type=integers, metavar="T[,T...]", help="start from the problems aggregated at these levels"
    )
    ipm.add_argument("--no-presolve", dest="presolve", action="store_false", default=None, help="keep every row")
    ipm.add_argument("--crossover", action="store_true", default=None, help="go on to a basic solution of an LP")
    ipm.add_argument(
        "--save-kkt", nargs=2, action="append", metavar=("ITERATION", "STEM"), help="write that KKT matrix"
    )
    ipm.add_argument("--mpi", action="store_true", help="share the tree among the ranks of mpiexec")
    splitting = parser.add_argument_group("splitting")
    splitting.add_argument("--c", type=float, metavar="X", help="of the diagonal scaling (default: 5.7; 1: none)")
    splitting.add_argument("--penalty", type=float, metavar="X", help="default: adapts")
    benders = parser.add_argument_group("Benders")
    benders.add_argument(
        "--period-starts", type=integers, metavar="T[,T...]", help="default: wherever the tree branches"
    )
    benders.add_argument("--rho", type=float, metavar="X", help="the first thinning distance (default: 0.1)")
    benders.add_argument("--final-rho", type=float, metavar="X", help="the last (default: 0)")


def _generate(parser: ArgumentParser) -> None:
    """write an example model"""
    models = "portfolio (default), pension-quadratic, control; as MPS: mean-variance, mean-variance-explicit, power"
    parser.add_argument("model", nargs="?", default="portfolio", metavar="MODEL", help=models)
    size = "branching factors (default: 4,4,4); power: days, subtrees per day (2,2); control: scenarios, steps (8,15)"
    parser.add_argument("--size", "--branching", type=integers, metavar="N[,N...]", help=size)
    parser.add_argument("--assets", type=int, metavar="N")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    parser.add_argument("-o", "--output", metavar="STEM", help="default: the model's name")
    _json(parser)


def _fetch(parser: ArgumentParser) -> None:
    """download the public test problems into the cache, and check their sums"""
    names = "smps, two-stage, msplib, classic, netlib, infeasible, qp"
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"of {names} (default: all)")
    parser.add_argument("--mirror", metavar="URL", help="a URL or folder with the repositories as OWNER/NAME below it")
    _json(parser)


def _compile(parser: ArgumentParser) -> None:
    """compile all kernels for this machine now, rather than on first use"""
    _json(parser)


def _c_library(parser: ArgumentParser) -> None:
    """build libtreekkt and its header, for programs in C, C++, Fortran or Julia"""
    parser.add_argument("-o", "--output", default=".", metavar="DIR", help="default: the working folder")
    _json(parser)


def _run(parser: ArgumentParser) -> None:
    """run a program, and answer its calls to AMD and METIS with another ordering (Linux)"""
    names = "filtered (default), min-degree, amd, metis, natural, best, FILE.py:FUNCTION; or host, which only watches"
    parser.add_argument("--ordering", default="filtered", metavar="NAME", help=names)
    parser.add_argument("--effort", type=float, metavar="X", help="scales the search for an order")
    parser.add_argument(
        "--factorizations", type=float, metavar="N", help="aim at the least time for so many, not at the least fill"
    )
    parser.add_argument("--threads", type=int, metavar="N", help="for the ordering (default: all cores)")
    parser.add_argument("--save", metavar="FOLDER", help="write each call's pattern and permutation")
    parser.add_argument("program", nargs=REMAINDER, metavar="-- COMMAND...", help="the program and its arguments")


COMMANDS: dict[str, Callable[[ArgumentParser], None]] = {
    "compare": _compare,
    "study": _study,
    "stability": _stability,
    "order": _order,
    "spy": _spy,
    "solve": _solve,
    "run": _run,
    "generate": _generate,
    "fetch": _fetch,
    "compile": _compile,
    "c-library": _c_library,
}
