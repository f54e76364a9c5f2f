"""Importing from a checkout that has no symbolic links, as git makes one on Windows."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType

# In a checkout these subpackages lie at the root, and the package's folder links to them.
LINKED_PACKAGES = ("ordering", "factor", "ipm")


def attach_linked_packages(package: ModuleType) -> None:
    """Import the subpackages whose links are missing from the root of the checkout, under their usual names."""
    folder = Path(package.__path__[0])
    for name in LINKED_PACKAGES:
        source = folder.parent / name / "__init__.py"
        if (folder / name).is_dir() or not source.is_file():
            continue
        spec = importlib.util.spec_from_file_location(f"{package.__name__}.{name}", source)
        assert spec is not None and spec.loader is not None
        subpackage = importlib.util.module_from_spec(spec)
        sys.modules[spec.name] = subpackage
        spec.loader.exec_module(subpackage)
        setattr(package, name, subpackage)
