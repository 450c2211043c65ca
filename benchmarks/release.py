"""Time the jobs of `jobs.py` against an earlier commit of the library, in turns.

Each version runs in a process of its own, which waits while the other works. A job first runs at a
tiny size, which compiles its forms. The first ratio is at the same tolerance. For the second, the
present version's tolerance is multiplied by the largest power of 2 that keeps the earlier one's
true error. Both are medians over the rounds.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
RELEASE = "a965979"
TINY = 4  # the cells on a side
FACTORS = 8, 4, 2, 1, 0.5, 0.25  # on the tolerance
SAME_ERROR = 1.15  # a ratio of errors up to this counts as the same, as the factors are far apart
POLL = 0.05  # seconds. A waiting rank sleeps, since MPI's own waiting would keep a core busy.


def serve(library, mailbox):
    """Do each job whose name appears in the mailbox, with the library from the given folder."""
    sys.path.insert(0, library)
    from threadpoolctl import threadpool_limits

    from .common import COMM
    from .jobs import JOBS

    threadpool_limits(1)
    prepared = {}
    for count in range(sys.maxsize):
        name, cells, factor = json.loads(wait_for(Path(mailbox, f"{count}.job")))
        if not name:
            return
        job, usual = JOBS[name]
        if name not in prepared:
            job(TINY)(1)
            prepared = {name: job(cells or usual)}
        result = prepared[name](factor)
        if COMM.rank == 0:
            post(Path(mailbox, f"{count}.done"), result)


def post(path, message):
    path.with_suffix(".new").write_text(json.dumps(message))
    path.with_suffix(".new").rename(path)


def wait_for(path, process=None):
    while not path.exists():
        if process and process.poll() is not None:
            sys.exit("a job has failed")
        time.sleep(POLL)
    return path.read_text()


class Version(ExitStack):
    """A running process with one version of the library."""

    def __init__(self, library, ranks):
        super().__init__()
        self._mailbox, self._count = self.enter_context(tempfile.TemporaryDirectory()), 0
        command = ["mpiexec", "-n", ranks, sys.executable, "-m", "benchmarks.release"]
        command = list(map(str, [*command, "--serve", library, self._mailbox]))
        self._process = self.enter_context(subprocess.Popen(command, cwd=ROOT))
        self.callback(self._ask, "", 0, 0)

    def _ask(self, *message):
        post(Path(self._mailbox, f"{self._count}.job"), message)

    def run(self, name, cells, factor=1):
        """Return a job's seconds and its error."""
        self._ask(name, cells, factor)
        self._count += 1
        return json.loads(wait_for(Path(self._mailbox, f"{self._count - 1}.done"), self._process))


def job_names():
    """Return the names from another process, so that this one starts no MPI."""
    command = [sys.executable, "-c", "from benchmarks.jobs import JOBS; print(*JOBS, sep='\\n')"]
    return subprocess.check_output(command, cwd=ROOT, text=True).splitlines()


def compare(old, new, name, arguments):
    job = name, arguments.cells
    target, own = old.run(*job)[1], new.run(*job)[1]
    for factor in (f for f in FACTORS if f * own <= 2 * target or f == FACTORS[-1]):
        if (own if factor == 1 else new.run(*job, factor)[1]) <= SAME_ERROR * target:
            break
    rounds = []
    for _ in range(arguments.rounds):
        rounds.append([old.run(*job), new.run(*job)])
        rounds[-1].append(rounds[-1][1] if factor == 1 else new.run(*job, factor))
    seconds, errors = np.transpose(rounds)
    ratios = np.median(seconds[1:] / seconds[0], axis=1)
    figures = *np.median(seconds[:2], axis=1), *ratios, factor, *errors.max(axis=1)
    print(f"| {name} |", " | ".join(f"{x:.3g}" for x in figures), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=RELEASE, help="a commit, or a checkout's folder")
    parser.add_argument("--only", default="", help="a regular expression for the jobs' names")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cells", type=int, help="on a side, in place of each job's own number")
    parser.add_argument("--serve", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve(*arguments.serve)
    with tempfile.TemporaryDirectory() as folder:
        if Path(arguments.against).is_dir():
            folder = Path(arguments.against).resolve()
        else:
            export = ["git", "archive", arguments.against, "fraclap_dolfinx"]
            archive = subprocess.check_output(export, cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        print(f"\nAgainst {arguments.against} (ranks: {arguments.ranks})\n")
        print("| job | seconds then | now | ratio | at the same error | factor ", end="")
        print("| error then | now | with the factor |\n" + "| --- " * 9 + "|")
        with Version(folder, arguments.ranks) as old, Version(ROOT, arguments.ranks) as new:
            for name in filter(re.compile(arguments.only).search, job_names()):
                compare(old, new, name, arguments)


if __name__ == "__main__":
    main()
