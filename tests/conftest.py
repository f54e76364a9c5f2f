import os
import re
import signal
import sys
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile(
    "seeded",
    derandomize=not os.environ.get("TREEKKT_FRESH_SEEDS"),
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("TREEKKT_EXAMPLES", 30)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Many tests ask for the ordering `metis` in passing. On a platform without it, they skip."""
    try:
        return (yield)
    except ImportError as error:
        if "pymetis is not installed" in str(error) and not os.environ.get("TREEKKT_REQUIRE_EXTRAS"):
            pytest.skip("pymetis is not installed")
        raise


@pytest.fixture(autouse=True)
def single_timings(monkeypatch):
    """No test looks at a real time, so `compare` need not repeat its steps."""
    monkeypatch.setattr("treekkt.comparison.measuring._TIME_BUDGET", 0)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_configure():
    """A job that a shell starts in the background ignores Ctrl-C, and so would the processes that tests start."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_terminal_summary(terminalreporter):
    """One line for each reason of a skip, and one for all packages that are absent. `-rs` lists every skip."""
    reasons = Counter(
        report.longrepr[2].removeprefix("Skipped: ") for report in terminalreporter.stats.get("skipped", [])
    )
    absent = {reason: match[1] for reason in reasons if (match := re.match(r"could not import '(\w+)", reason))}
    if absent:
        packages = ", ".join(sorted(set(absent.values())))
        reasons[f"optional packages are absent, which `make full` installs: {packages}"] = sum(map(reasons.pop, absent))
    if reasons:
        terminalreporter.section("skipped, which is no fault", "-")
    for reason, count in reasons.most_common():
        terminalreporter.line(f"{count:5}  {reason}")
