"""The modelling tools are optional."""

import importlib.metadata
import importlib.util

from treekkt.runtime.errors import MissingDependencyError
from treekkt.runtime.versions import minor_release

# pyproject.toml declares the same.
OLDEST_TOOLS = {"clarabel": (0, 11), "cvxpy": (1, 8), "linopy": (0, 9), "pyomo": (6, 8)}


def require_tool(package: str, function: str) -> None:
    """Raise unless a modelling tool is installed. Each has an extra of its own name."""
    oldest = OLDEST_TOOLS[package]
    advice = f'pip install "{package}>={oldest[0]}.{oldest[1]}"'
    if importlib.util.find_spec(package) is None:
        raise MissingDependencyError(f"{function} needs the extra '{package}': {advice}")
    module = importlib.import_module(package)
    version = module.__version__ if hasattr(module, "__version__") else importlib.metadata.version(package)
    if minor_release(version) < oldest:
        raise MissingDependencyError(f"{function} cannot work with {package} {version}: {advice}")
