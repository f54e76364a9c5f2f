"""Running a study: row by row, past failures, and from where an earlier run has stopped."""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from treekkt.comparison.measuring import MAX_FLOPS, Bench, Measuring, form_of, labelled_methods
from treekkt.comparison.recursions import is_recursion
from treekkt.factor.analysis import BackendChoice
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.text import PathLike
from treekkt.model.kkt import KKT
from treekkt.model.problem import Problem
from treekkt.model.structure import FORMS
from treekkt.planning.methods import missing_orderings
from treekkt.runtime.arrays import plain
from treekkt.runtime.cores import thread_count
from treekkt.runtime.errors import InputError, TreekktError, require_choice
from treekkt.runtime.progress import progress as counting
from treekkt.studies.cases import Case, cases_of
from treekkt.studies.rows import StudyRow, fingerprint
from treekkt.studies.store import StudyFile
from treekkt.studies.table import Study

_UNFINISHED = "the run ended before this was done"


def study(
    problems: object,
    orderings: Sequence[str] | Mapping[str, Any] | None = None,
    forms: Sequence[str] = ("compact",),
    *,
    sizes: Sequence[int] | None = None,
    csv: PathLike | None = None,
    bound: bool = False,
    max_flops: float = MAX_FLOPS,
    backend: BackendChoice = "supernodal",
    effort: float = 1.0,
    threads: int | None = None,
    progress: Callable[[str], object] | None = None,
    **reading: Any,
) -> Study:
    """Measure many problems against many orderings. What fails gets a row with its error, and the study goes on.

    Parameters
    ----------
    problems : sequence or dict
        Paths, examples such as ``"portfolio:4x4"``, problems, matrices, or functions that return one of these. A folder
        stands for every problem in and below it. A dict gives each single problem its name.
    orderings : sequence of str, or dict, optional
        As for :func:`compare`. By default those of ``min-degree``, ``amd``, ``metis`` and ``filtered`` that are here.
    forms : sequence of {"compact", "expanded"}
        Of each problem. A matrix is taken as it is.
    sizes : sequence of int, optional
        An example such as ``"portfolio:NxNx4"`` is made with each of them for N.
    csv : path, optional
        It is written after every row. Rows that it has already are not measured again, unless they have failed, the
        matrix or a setting has changed, or the ordering or back end is one of your own.
    bound, max_flops, backend, effort, threads
        As for :func:`compare`. With ``max_flops=0`` nothing is factored.
    progress : callable, optional
        Is told of each piece of work as it starts.
    **reading
        The keywords of :func:`read_smps`, for every file; and `tree_pattern`, as ``--tree-pattern``.

    Returns
    -------
    Study

    Raises
    ------
    InputError
        If an argument is wrong, or `csv` holds something other than a study.

    Examples
    --------
    >>> done = study("portfolio:NxN", ["min-degree", "natural"], sizes=[2, 4], max_flops=0)
    >>> [row.problem for row in done.rows[::2]], done.geometric_means()["natural"] > 1
    (['portfolio:2x2', 'portfolio:4x4'], True)
    """
    if orderings is None:
        orderings = [name for name in ("min-degree", "amd", "metis", "filtered") if name not in missing_orderings()]
    methods = {" ".join(str(label).split()): method for label, method in labelled_methods(orderings).items()}
    forms = list(dict.fromkeys([forms] if isinstance(forms, str) else forms))
    for form in forms:
        require_choice("form", form, FORMS)
    for name in reading:
        require_choice("option", name, list(vars(ReadingOptions())))
    if not methods or not forms or not 0 <= effort < math.inf:
        raise InputError("a study needs an ordering, a form, and a finite effort of at least 0")
    settings = Measuring(max_flops, backend, effort, thread_count(threads), bound)
    cases = cases_of(problems, sizes, ReadingOptions(**reading))
    file = StudyFile(csv)
    run = _StudyRun(methods, forms, settings, file, progress or (lambda _: None))
    # A problem that has killed the last process must not keep the others from their turn.
    failed = file.failed_problems()
    rows = {}
    with counting("problems", len(cases)) as advance:
        for case in sorted(cases, key=lambda case: case.name in failed):
            rows[case.name] = run.rows(case)
            advance(1)
    return Study([row for case in cases for row in rows[case.name]], run.resumed)


class _StudyRun:
    def __init__(
        self,
        methods: Mapping[str, Any],
        forms: Sequence[str],
        settings: Measuring,
        file: StudyFile,
        tell: Callable[[str], object],
    ) -> None:
        self._methods = methods
        self._forms = forms
        self._settings = settings
        self._file = file
        self._tell = tell
        self.resumed = 0

    def rows(self, case: Case) -> list[StudyRow]:
        self._tell(f"{case.name}: reading")
        self._fail(case, self._forms, _UNFINISHED)
        try:
            subject = case.load()
            forms = self._forms if isinstance(subject, Problem) else [form_of(subject)]
        except Exception as error:
            return self._fail(case, self._forms, _message(error))
        if forms != self._forms:
            self._fail(case, forms, _UNFINISHED)
            for form in set(self._forms) - set(forms):
                for label in self._methods:
                    self._file.drop_failure((case.name, form, label))
        return [row for form in forms for row in self._rows_of_form(case, subject, form)]

    def _labels(self, form: str) -> list[str]:
        return [label for label, method in self._methods.items() if form != "expanded" or not is_recursion(method)]

    def _fail(self, case: Case, forms: Sequence[str], error: str) -> list[StudyRow]:
        rows = [
            StudyRow(form, name, 0, problem=case.name, error=error) for form in forms for name in self._labels(form)
        ]
        # A problem that cannot be read today says nothing against its stored rows.
        self._file.put(*rows, keep_results=True)
        return rows

    def _rows_of_form(self, case: Case, subject: object, form: str) -> list[StudyRow]:
        try:
            bench = Bench(subject, form, self._settings)
        except Exception as error:
            return self._fail(case, [form], _message(error))
        matrix = _digest(bench)
        senses = _senses_digest(subject)
        return [
            self._row(case, bench, label, matrix + senses if is_recursion(self._methods[label]) else matrix)
            for label in self._labels(form)
        ]

    def _row(self, case: Case, bench: Bench, label: str, matrix: str) -> StudyRow:
        method = self._methods[label]
        settings = self._settings
        # Nobody can tell whether a function of the user's has changed.
        is_known = isinstance(method, str) and isinstance(settings.backend, str)
        numbers = float(settings.max_flops), float(settings.effort), settings.threads
        inputs = repr((matrix, method, settings.backend, numbers, version("treekkt"))) if is_known else ""
        stored = self._file.get((case.name, bench.form, label))
        # An earlier release may have stored figures for what needs a tree.
        may_resume = is_known and not bench.lacks_tree(method)
        try:
            if may_resume and stored is not None and stored.fingerprint == fingerprint(inputs, stored):
                self.resumed += 1
                return self._with_bound(bench, stored, method, inputs)
            self._tell(f"{case.name}, {bench.form}: {label}")
            row = StudyRow(**vars(bench.with_ratio(bench.measure(label, method))), problem=case.name)
            row = replace(row, fingerprint=fingerprint(inputs, row))
        except Exception as error:
            row = StudyRow(bench.form, label, bench.matrix.shape[0], problem=case.name, error=_message(error))
        self._file.put(row)
        return row

    def _with_bound(self, bench: Bench, stored: StudyRow, method: Any, inputs: str) -> StudyRow:
        """Return a stored row gains the bound without being measured again.

        The file keeps one that is not asked for.
        """
        row = bench.with_bound(stored, method)
        row = replace(row, fingerprint=fingerprint(inputs, row))
        if stored.fill_bound is None and row.fill_bound is not None:
            self._file.put(row)
        return row


def _digest(bench: Bench) -> str:
    arrays = [bench.matrix.indptr, bench.matrix.indices, bench.matrix.data]
    if isinstance(bench.kkt, KKT):
        structure = bench.kkt.structure
        arrays += [structure.node, structure.kind, structure.tree.parent]
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(plain(array).data)
    return digest.hexdigest()


def _senses_digest(subject: object) -> str:
    """Return a digest of which rows are equalities, which the matrix does not show."""
    if not isinstance(subject, Problem):
        return ""
    return hashlib.sha256((subject.row_lower == subject.row_upper).tobytes()).hexdigest()


def _message(error: Exception) -> str:
    text = str(error) if isinstance(error, TreekktError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split()) or type(error).__name__
