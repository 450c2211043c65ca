"""Run scripts in processes of their own, and look at this one."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def launch(folder, *arguments, ranks=2):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    # A child must not take this process's MPI job for its own.
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_COMM", "PMIX"))}
    command = ["mpiexec", "-n", str(ranks)] * bool(ranks) + [sys.executable, *map(str, arguments)]
    environment = {**clean, "PYTHONPATH": path}
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=280
    )


def run(folder, *arguments, ranks=2):
    process = launch(folder, *arguments, ranks=ranks)
    assert process.returncode == 0 and "Warning" not in process.stderr, process.stderr
    return process.stdout


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 2**20
