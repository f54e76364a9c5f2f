"""Machines and processes that are not like the usual one."""

import ctypes
import ctypes.util
import os
import platform
import time
import tomllib
from pathlib import Path

import pytest

import treekkt
from support import ROOT, optional, run_python
from treekkt.adapters.extras import OLDEST_TOOLS
from treekkt.runtime import contention, folders
from treekkt.runtime.compiler.toolchain import NUMBA_REQUIREMENT

on_x86_linux = pytest.mark.skipif((platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="x86 Linux")
posix = pytest.mark.skipif(os.name != "posix", reason="this needs POSIX")
KERNEL = """
from treekkt.runtime.kernels import kernel

@kernel
def twice(x: float) -> float:
    return 2 * x
"""
COMPILING = "treekkt: compiling kernels for this machine, once\n"
CALL = "import sys, mine; print(mine.twice(2.0), 'numba' in sys.modules)"
ORDER = """
import treekkt
kkt = treekkt.build_kkt(treekkt.generate("portfolio", [3, 3]), "expanded")
print([treekkt.order(kkt, name).permutation.tolist() for name in ("filtered", "metis")])
"""


@pytest.fixture
def call_kernel(tmp_path):
    (tmp_path / "mine.py").write_text(KERNEL)

    def call(before="", **environment):
        settings = {"TREEKKT_CACHE_DIR": tmp_path / "cache", **environment}
        return run_python(f"{before}\n{CALL}", folder=tmp_path, **settings)

    return call


def test_without_pymetis_all_else_works_and_the_report_says_what_was_left_out(tmp_path):
    code = """
        import sys
        sys.modules["pymetis"] = None
        import pytest, treekkt
        from treekkt.demo import demo
        problem = treekkt.generate("portfolio", [3, 3])
        for kkt in (treekkt.build_kkt(problem, form) for form in ("compact", "expanded")):
            for matrix in (kkt, kkt.matrix):
                fill = [treekkt.analyze(matrix, name).nnz for name in ("best", "filtered", "min-degree")]
                assert fill == sorted(fill)
                assert "Left out: every dissection" in treekkt.analyze(matrix).report
        assert treekkt.solve(problem).status == "optimal" and demo("portfolio:2x2") == 0
        assert "metis" not in str(treekkt.compare(problem)) + str(treekkt.study([problem]))
        with pytest.raises(treekkt.MissingDependencyError, match="pymetis is not installed"):
            treekkt.order(kkt, "metis")
    """
    run = run_python(code, folder=tmp_path)
    assert run.returncode == 0, run.stderr


@on_x86_linux
@pytest.mark.parametrize("rival", ["cholmod", "Ipopt's METIS"])
def test_another_metis_in_the_process_changes_nothing(rival, capsys):
    optional("sksparse" if rival == "cholmod" else "casadi")
    folder = Path(optional("casadi").__file__).parent if rival != "cholmod" else None
    library = folder / "libcoinmetis.so" if folder else ctypes.util.find_library("cholmod")
    exec(ORDER, {})
    run = run_python(f"import ctypes; ctypes.CDLL({str(library)!r}, ctypes.RTLD_GLOBAL); import pymetis\n{ORDER}")
    assert run.stdout == capsys.readouterr().out, run.stderr


@on_x86_linux
def test_another_cholmod_in_the_process_changes_nothing(tmp_path):
    optional("sksparse")
    (tmp_path / "rival.c").write_text("void abort(void); int cholmod_start(void) { abort(); }")
    assert os.system(f"cc -shared -fPIC {tmp_path}/rival.c -o {tmp_path}/rival.so") == 0
    code = "import ctypes, treekkt; ctypes.CDLL('./rival.so', ctypes.RTLD_GLOBAL); treekkt.order([[1]], 'amd')"
    assert run_python(code, folder=tmp_path).returncode == 0


@posix
def test_a_fork_while_another_thread_is_in_metis():
    optional("pymetis")
    code = """
        import os, signal, threading, time, pymetis, treekkt
        matrix, inside, real = [[1, 1], [1, 1]], threading.Event(), pymetis.nested_dissection
        treekkt.order(matrix, "metis")
        pymetis.nested_dissection = lambda *given, **named: inside.set() or time.sleep(0.3) or real(*given, **named)
        threading.Thread(target=treekkt.order, args=(matrix, "metis")).start()
        inside.wait()
        if os.fork() == 0:
            signal.alarm(20)
            treekkt.order(matrix, "metis")
            os._exit(0)
        print(os.wait()[1])
    """
    assert run_python(code).stdout == "0\n"


def test_the_declared_versions_are_those_that_the_code_asks_for():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert NUMBA_REQUIREMENT in project["dependencies"]
    for package, (major, minor) in OLDEST_TOOLS.items():
        assert project["optional-dependencies"][package] == [f"{package}>={major}.{minor}"]


def test_an_old_cvxpy_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(optional("cvxpy"), "__version__", "1.7.5")
    with pytest.raises(treekkt.MissingDependencyError, match=r"cvxpy 1\.7\.5.*cvxpy>=1\.8"):
        treekkt.cvxpy_solver()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("import importlib.metadata as m; m.version = lambda _: '0.99.0rc1'", "outside the tested range"),
        ("import numba.core.untyped_passes as passes; del passes.FixupArgs", "FixupArgs"),
        ("import numba.core.codegen as codegen; del codegen.CodeLibrary", "CodeLibrary"),
    ],
)
def test_a_numba_that_does_not_fit_gives_one_message(call_kernel, change, words):
    last = call_kernel(change).stderr.splitlines()[-1]
    assert "MissingDependencyError" in last and words in last and NUMBA_REQUIREMENT in last


@on_x86_linux
def test_a_cache_for_a_chosen_processor_serves_any_host(call_kernel):
    assert call_kernel(NUMBA_CPU_NAME="generic").stdout == "4.0 True\n"
    other_host = "import llvmlite.binding as b; b.get_host_cpu_name = lambda: 'other'"
    assert call_kernel(other_host, NUMBA_CPU_NAME="generic").stdout == "4.0 False\n"
    assert call_kernel(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="+sse3").stdout == "4.0 True\n"


@on_x86_linux
def test_a_processor_that_is_unknown_or_absent_is_an_error_and_no_crash(call_kernel):
    assert "'pentium9' is not a recognized processor" in call_kernel(NUMBA_CPU_NAME="pentium9").stderr.splitlines()[-1]
    lacking = "from treekkt.runtime.compiler import machine; machine._own_features = lambda: '-sse3'"
    assert "+sse3, which this processor lacks" in call_kernel(lacking, NUMBA_CPU_FEATURES="+64bit,+sse3").stderr


@posix
def test_a_user_without_a_home_gets_a_cache_in_the_temporary_folder(call_kernel, tmp_path):
    nobody = (
        "import pwd; pwd.getpwuid = {}.__getitem__; from treekkt.public_problems import catalogue as c; c.data_folder()"
    )
    unset = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "TREEKKT_CACHE_DIR", "NUMBA_CACHE_DIR", "TREEKKT_DATA_DIR"])
    run = call_kernel(nobody, TMPDIR=tmp_path, **unset)
    assert (run.stdout, run.stderr) == ("4.0 True\n", COMPILING)
    assert len(list(tmp_path.glob("treekkt-*/*.kernel"))) == 1


@posix
def test_a_cache_that_anyone_can_write_is_refused_with_the_reason(call_kernel, tmp_path):
    assert call_kernel("import os; os.umask(0)").stderr == COMPILING
    (tmp_path / "cache").chmod(0o555)
    assert call_kernel().stdout == "4.0 False\n"
    (tmp_path / "cache").chmod(0o777)
    run = call_kernel()
    assert run.stdout == "4.0 True\n" and "anyone can write to it" in run.stderr


@posix
def test_code_is_trusted_if_it_is_the_users_own_or_roots(tmp_path, monkeypatch):
    folders.write_trusted(path := tmp_path / "code", b"code")
    owner = os.geteuid()
    monkeypatch.setattr(os, "geteuid", lambda: 54321)
    if owner == 0:
        assert folders.read_trusted(path) == b"code"
        os.chown(path, owner := 12345, -1)
    with pytest.raises(PermissionError, match=f"another user, {owner}, owns it"):
        folders.read_trusted(path)


def test_a_coarse_thread_clock_shows_no_lost_time(monkeypatch):
    monkeypatch.setattr(time, "thread_time", lambda: time.perf_counter() // 0.0156 * 0.0156)
    monkeypatch.setattr(contention, "has_fine_thread_clock", contention.has_fine_thread_clock.__wrapped__)
    assert contention.off_core() == contention.off_core()
