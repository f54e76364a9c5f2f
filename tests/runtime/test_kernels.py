"""The compiler and its cache, on kernels of the tests' own."""

import importlib
import itertools
import json
import os
import shutil
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

import treekkt
from treekkt.runtime.checkout import LINKED_PACKAGES
from treekkt.runtime.kernel_types import Floats, Int32, Int32s, Record, Records, Vectors, new_records
from treekkt.runtime.kernels import inline, kernel
from treekkt.runtime.vectors import lane_sum


class Term(Record):
    index: Int32
    weight: float


class Sample(NamedTuple):
    values: Floats
    shift: float


@inline
def clipped(value: float) -> float:
    return max(min(value, 1), -1)


@kernel
def weighted_sum(terms: Records[Term], sample: Sample, skipped: int) -> float:
    total = 0.0
    for at in range(terms[skipped:].size):
        term = terms[skipped:][at]
        total += term.weight * clipped(sample.values[term.index] + sample.shift)
    return total


@kernel
def row_sums(rows: Vectors, order: Int32s, out: Floats) -> None:
    for at in range(order.size):
        rows[order[at]] *= 2.0
        out[at] = lane_sum(rows[order[at]] - 1.0)


def test_kernels_compute_what_numpy_does():
    rng = np.random.default_rng(0)
    index, weight, values = rng.integers(0, 9, 20), rng.normal(size=20), rng.normal(size=9)
    found = weighted_sum(new_records(Term, 20, index=index, weight=weight), Sample(values, 0.25), 3)
    assert found == pytest.approx(weight[3:] @ np.clip(values[index[3:]] + 0.25, -1, 1))
    rows, order, out = rng.normal(size=(5, 8)), np.array([4, 0, 2], np.int32), np.zeros(3)
    expected = (2 * rows[order] - 1).sum(axis=1)
    row_sums(rows, order, out)
    assert np.allclose(out, expected)


@kernel
def list_ranges(start: int, stop: int, step: int, out: Floats) -> int:
    count = 0
    for value in range(start, stop, step):
        out[count], count = value, count + 1
    for value in range(start, stop):
        out[count], count = value, count + 1
    for value in range(stop):
        out[count], count = value, count + 1
    return count


def test_ranges_count_as_in_python():
    out = np.empty(30)
    for start, stop, step in itertools.product(range(-4, 5), range(-4, 5), (-3, -1, 1, 2)):
        count = list_ranges(start, stop, step, out)
        assert out[:count].tolist() == [*range(start, stop, step), *range(start, stop), *range(stop)]


def test_arguments_of_another_type_are_refused_by_name():
    terms, read_only = new_records(Term, 1), np.broadcast_to(0.0, 1)
    for values in (np.zeros(2, np.float32), np.zeros(4)[::2], read_only, [0.0], None):
        with pytest.raises(TypeError, match=r"sample\.values must be a contiguous, writable array of float64"):
            weighted_sum(terms, Sample(values, 0.0), 0)
    for arguments in ((terms, Sample(np.zeros(1), 0.0)), (terms, np.zeros(1), 0), (terms, Sample(np.zeros(1), 0), 0.5)):
        with pytest.raises(TypeError):
            weighted_sum(*arguments)


MODULE = '''
from treekkt.runtime.kernel_types import Floats
from treekkt.runtime.kernels import inline, kernel, routine

OFFSET = 1.0

@inline
def shifted(x: float) -> float:
    """A docstring."""
    return x + OFFSET

@routine
def doubled(x: float) -> float:
    return 2 * shifted(x)

@kernel
def dependent(x: float) -> float:
    return doubled(x)

@kernel
def independent(values: Floats, at: int) -> float:
    return values[at]
'''
SCRIPT = """
import json, sys, numpy as np, mine
print(json.dumps([mine.dependent(1.0), mine.independent(np.arange(3.0), int(sys.argv[1])), "numba" in sys.modules]))
"""


def start(folder, code=SCRIPT, at=2, **environment):
    settings = {"TREEKKT_CACHE_DIR": str(folder / "cache"), "TREEKKT_CHECKED": "0", "PYTHONDONTWRITEBYTECODE": "1"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", code, str(at)]
    return subprocess.Popen(command, cwd=folder, env=os.environ | settings | environment, **pipes)


def run(folder, module=MODULE, **environment):
    """The two kernels' results, whether anything was compiled, and the number of cached kernels."""
    (folder / "mine.py").write_text(module)
    out, err = start(folder, **environment).communicate()
    assert out, err
    return *json.loads(out), len(list(folder.glob("cache/*.kernel")))


def test_an_edit_recompiles_what_depends_on_it_and_nothing_else(tmp_path):
    assert run(tmp_path) == (4, 2, True, 2)
    assert run(tmp_path, "# A comment.\n" + MODULE.replace("A docstring", "Other words")) == (4, 2, False, 2)
    assert run(tmp_path, MODULE.replace("x + OFFSET", "x - OFFSET")) == (0, 2, True, 3)
    assert run(tmp_path, MODULE.replace("OFFSET = 1.0", "OFFSET = 2.0")) == (6, 2, True, 4)
    assert run(tmp_path) == (4, 2, False, 4)


@pytest.mark.parametrize("numba_use", ["", "numba.njit(own)(1)", "numba.njit(own, cache=True)(1)"])
def test_compiling_does_not_depend_on_what_numba_has_done_before(tmp_path, numba_use):
    """Each use imports Numba's definitions, of `not` and of indexing a tuple among them, in another order."""
    module = MODULE.replace("x + OFFSET", "(x, 2 * x)[1] + (not x)")
    assert run(tmp_path, f"import numba\ndef own(x): return x\n{numba_use}\n{module}")[0] == 4


def test_another_processor_or_library_version_has_another_key(tmp_path):
    (tmp_path / "mine.py").write_text(MODULE)
    changes = (
        "",
        "np.__version__ = '0'",
        "import llvmlite.binding as b; b.get_host_cpu_name = lambda: 'other'",
        "import importlib.metadata as m; m.version = lambda _: '0'",
    )
    show = (
        "import numpy as np, mine\n{}\nfrom treekkt.runtime.compiler.keys import key_of\nprint(key_of(mine.dependent))"
    )
    keys = [start(tmp_path, show.format(change)).communicate()[0] for change in changes]
    assert all(keys) and len(set(keys)) == len(changes)


def test_processes_share_a_cache_and_a_damaged_file_is_replaced(tmp_path):
    (tmp_path / "mine.py").write_text(MODULE)
    answers = [json.loads(process.communicate()[0]) for process in [start(tmp_path) for _ in range(3)]]
    assert all(answer[:2] == [4, 2] for answer in answers)
    one, other = tmp_path.glob("cache/*.kernel")
    other.write_bytes(one.read_bytes())
    one.write_bytes(one.read_bytes()[:-9])
    assert run(tmp_path) == (4, 2, True, 2)
    assert run(tmp_path) == (4, 2, False, 2)


def test_it_works_with_nowhere_to_write_and_says_so_once(tmp_path):
    (tmp_path / "mine.py").write_text(MODULE)
    out, err = start(
        tmp_path, TREEKKT_CACHE_DIR=str(tmp_path / "mine.py" / "cache"), PYTHONWARNINGS="always"
    ).communicate()
    assert json.loads(out)[:2] == [4, 2] and err.count("cannot be kept") == 1


@pytest.mark.parametrize("at", [3, -1])
def test_checked_mode_tests_every_index(tmp_path, at):
    (tmp_path / "mine.py").write_text(MODULE)
    err = start(tmp_path, at=at, TREEKKT_CHECKED="1").communicate()[1]
    assert f"IndexError: mine.independent: index {at} is out of range for size 3" in err


def test_a_first_run_compiles_everything_and_a_copy_of_the_package_nothing(tmp_path):
    command = "import sys; from treekkt.cli import main; main({}); print('numba' in sys.modules)"
    out, err = start(tmp_path, command.format(["solve", "portfolio:3x3"])).communicate()
    assert "optimal" in out and err.count("compiling") == 1
    # The working folder comes first on the path.
    shutil.copytree(treekkt.__path__[0], tmp_path / "treekkt", ignore=shutil.ignore_patterns(*LINKED_PACKAGES))
    for name in LINKED_PACKAGES:
        shutil.copytree(importlib.import_module(f"treekkt.{name}").__path__[0], tmp_path / "treekkt" / name)
    out, err = start(tmp_path, command.format(["compile", "--json"])).communicate()
    facts = json.loads(out.splitlines()[0])
    assert facts["compiled"] == [] and facts["kernels"] == len(list(tmp_path.glob("cache/*.kernel"))) > 30
    assert out.endswith("False\n") and err == ""

    edited = tmp_path / "treekkt" / "factor" / "supernodal" / "batch_solve.py"
    edited.write_text(
        edited.read_text().replace("value -= factor[at] * x[rows[at]]", "value -= x[rows[at]] * factor[at]")
    )
    out, _ = start(tmp_path, command.format(["compile", "--json"])).communicate()
    assert json.loads(out.splitlines()[0])["compiled"] == ["treekkt.factor.supernodal.schedule.solve_tasks"]
