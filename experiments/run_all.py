"""Regenerate every table and figure in docs/. The arguments go to each experiment."""

import subprocess
import sys
from pathlib import Path

EXPERIMENTS = """
    figures quotient_figures startup reading fill floor unlabelled factor_speed factor_iterates factor_irregular
    factor_limits fit_cost recursions adapters inside_ipopt inside_hosts rivals benders ranks robustness control
    crossover solve_memory solvers
"""

for name in EXPERIMENTS.split():
    subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *sys.argv[1:]], check=True)
