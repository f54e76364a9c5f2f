"""Running a study: row by row, past failures, and from where an earlier run has stopped."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from numbers import Integral
from typing import Any

from treekkt.comparison.measuring import MAX_FLOPS, Bench, Measuring, default_orderings, form_of, labelled_methods
from treekkt.comparison.recursions import has_tree, is_recursion
from treekkt.factor.analysis import BackendChoice
from treekkt.formats.reading_options import ReadingOptions
from treekkt.formats.text import PathLike
from treekkt.model.problem import Problem
from treekkt.model.structure import FORMS
from treekkt.runtime.cores import thread_count
from treekkt.runtime.errors import InputError, TreekktError, require_choice
from treekkt.runtime.progress import progress as counting
from treekkt.studies.cases import Case, cases_of
from treekkt.studies.fingerprints import RowInputs, fingerprint, matrix_digest, senses_digest, why_outdated
from treekkt.studies.rows import StudyRow
from treekkt.studies.shuffles import median_row, shuffled
from treekkt.studies.store import RowKey, StudyFile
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
    samples: Sequence[int | Sequence[int] | str] = (),
    shuffles: int = 0,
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
        An example such as ``"portfolio:NxNx4"`` is made with each of them for N, and so is a sample such as ``"N"``.
    csv : path, optional
        It is written after every row. Rows that it has already are not measured again, unless they have failed, the
        matrix or a setting has changed, or the ordering or back end is one of your own.
    bound, max_flops, backend, effort, threads
        As for :func:`compare`. With ``max_flops=0`` nothing is factored.
    progress : callable, optional
        Is told of each piece of work as it starts.
    samples : sequence, optional
        Each file of a problem is measured under each of these values of `sample`, which then ends its name.
    shuffles : int
        Gives the median and the range over so many random numberings of each matrix.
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
    given = labelled_methods(default_orderings() if orderings is None else orderings)
    methods = {" ".join(str(label).split()): method for label, method in given.items()}
    forms = list(dict.fromkeys([forms] if isinstance(forms, str) else forms))
    for form in forms:
        require_choice("form", form, FORMS)
    for name in reading:
        require_choice("option", name, list(vars(ReadingOptions())))
    if not methods or not forms or not 0 <= effort < math.inf:
        raise InputError("a study needs an ordering, a form, and a finite effort of at least 0")
    settings = Measuring(max_flops, backend, effort, thread_count(threads), bound)
    if not isinstance(shuffles, Integral) or shuffles < 0:
        raise InputError(f"shuffles must be a whole number of at least 0, not {shuffles!r}")
    if (sample := reading.pop("sample", None)) is not None:
        samples = [*samples, sample]
    options = ReadingOptions(**reading)
    cases = cases_of(problems, sizes, samples, options)
    file = StudyFile(csv)
    numberings = (int(shuffles), abs(options.seed)) if shuffles else None
    run = _StudyRun(methods, forms, settings, numberings, file, progress or (lambda _: None))
    # A problem that has killed the last process must not keep the others from their turn.
    failed = file.failed_problems()
    rows = {}
    with counting("problems", len(cases)) as advance:
        for case in sorted(cases, key=lambda case: case.name in failed):
            rows[case.name] = run.rows(case)
            advance(1)
    return Study([row for case in cases for row in rows[case.name]], run.resumed, run.measured_anew)


class _StudyRun:
    def __init__(
        self,
        methods: Mapping[str, Any],
        forms: Sequence[str],
        settings: Measuring,
        shuffles: tuple[int, int] | None,
        file: StudyFile,
        tell: Callable[[str], object],
    ) -> None:
        self._methods = methods
        self._forms = forms
        self._settings = settings
        self._file = file
        self._tell = tell
        self._shuffles = shuffles  # How many, and their seed.
        self.resumed = 0
        self.measured_anew: dict[RowKey, str] = {}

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
        matrix = matrix_digest(bench)
        senses = senses_digest(subject)
        rows = [
            self._row(case, bench, label, matrix + senses if is_recursion(self._methods[label]) else matrix)
            for label in self._labels(form)
        ]
        if not has_tree(subject):
            return rows
        tree = bench.kkt.structure.tree
        return [replace(row, stages=tree.num_stages, scenarios=tree.num_scenarios) for row in rows]

    def _row(self, case: Case, bench: Bench, label: str, matrix: str) -> StudyRow:
        method = self._methods[label]
        # Neither a recursion nor a given permutation depends on the numbering.
        is_shuffled = callable(method) or (isinstance(method, str) and not is_recursion(method))
        settings = self._settings
        numbers = float(settings.max_flops), float(settings.effort), settings.threads
        shuffles = self._shuffles if is_shuffled else None
        inputs = RowInputs(matrix, method, settings.backend, *numbers, version("treekkt"), shuffles)
        key = case.name, bench.form, label
        try:
            if (stored := self._stored(key, inputs, bench)) is not None:
                self.resumed += 1
                return self._with_bound(bench, stored, method, inputs)
            self._tell(f"{case.name}, {bench.form}: {label}")
            row = replace(self._measured(bench, label, inputs), problem=case.name)
            row = replace(row, fingerprint=fingerprint(inputs, row))
        except Exception as error:
            row = StudyRow(bench.form, label, bench.matrix.shape[0], problem=case.name, error=_message(error))
        self._file.put(row)
        return row

    def _stored(self, key: RowKey, inputs: RowInputs, bench: Bench) -> StudyRow | None:
        """Return the file's row if it still holds. If there is one that does not, note why."""
        try:
            stored = self._file.get(key)
            if stored is None or stored.error == _UNFINISHED:
                return None
            reason = "it has failed" if stored.error else why_outdated(stored, inputs)
        except InputError as error:
            reason = str(error)
        if reason:
            self.measured_anew[key] = reason
        # An earlier release may have stored figures for what needs a tree.
        return None if reason or bench.lacks_tree(inputs.ordering) else stored

    def _measured(self, bench: Bench, label: str, inputs: RowInputs) -> StudyRow:
        method = inputs.ordering
        if inputs.shuffles is None or bench.lacks_tree(method):
            return StudyRow(**vars(bench.with_ratio(bench.measure(label, method))))
        count, seed = inputs.shuffles
        rows = []
        for number in range(count):
            renumbered = Bench(shuffled(bench.kkt, [seed, number]), bench.form, replace(self._settings, bound=False))
            rows.append(renumbered.with_ratio(renumbered.measure(label, method)))
        return bench.with_bound(median_row(rows), method)

    def _with_bound(self, bench: Bench, stored: StudyRow, method: Any, inputs: RowInputs) -> StudyRow:
        """Return a stored row with the bound if that is asked for. The file keeps a bound that is not."""
        row = bench.with_bound(stored, method)
        row = replace(row, fingerprint=fingerprint(inputs, row))
        if stored.fill_bound is None and row.fill_bound is not None:
            self._file.put(row)
        return row


def _message(error: Exception) -> str:
    text = str(error) if isinstance(error, TreekktError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split()) or type(error).__name__
