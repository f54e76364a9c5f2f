"""The layout of a checkout: with symbolic links, and without them, as git makes one on Windows."""

import shutil
import tomllib
from pathlib import Path

import pytest

from support import ROOT, run_python
from treekkt.runtime.checkout import LINKED_PACKAGES
from treekkt.runtime.compiler.loading import package_kernels


@pytest.mark.parametrize("has_links", [True, False], ids=["links", "text files"])
def test_a_bare_checkout_imports_from_its_root(has_links, tmp_path):
    unwanted = shutil.ignore_patterns("__pycache__", *LINKED_PACKAGES)
    shutil.copytree(ROOT / "treekkt", tmp_path / "treekkt", ignore=unwanted)
    for name in LINKED_PACKAGES:
        shutil.copytree(ROOT / name, tmp_path / name)
        link = tmp_path / "treekkt" / name
        try:
            link.symlink_to(f"../{name}") if has_links else link.write_text(f"../{name}")
        except OSError:
            pytest.skip("this system allows no symbolic links")
    code = """
        import sys
        import treekkt
        from treekkt.runtime.compiler.loading import package_kernels
        print(len(package_kernels()), treekkt.solve(treekkt.generate("portfolio", [2])).status)
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] == "treekkt":
                print(module.__file__)
    """
    run = run_python(code, folder=tmp_path)
    summary, *files = run.stdout.splitlines() or [run.stderr]
    assert summary == f"{len(package_kernels())} optimal"
    assert {Path(file).resolve().relative_to(tmp_path.resolve()).parts[0] for file in files} == {
        "treekkt",
        *LINKED_PACKAGES,
    }


def test_the_wheel_gets_every_package():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    folders = [file.parent for top in ("treekkt", *LINKED_PACKAGES) for file in (ROOT / top).rglob("__init__.py")]
    names = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert set(settings["packages"]) == {name if name.startswith("treekkt") else f"treekkt.{name}" for name in names}
    assert all(settings["package-dir"][f"treekkt.{name}"] == name for name in LINKED_PACKAGES)
