"""Systems of equations in random combinations, against SciPy on dense matrices.

A case fails if a field misses its limit at any output. Every system that is drawn is sound, so a
refusal or a warning fails it too. The folder `systems` draws and judges them.

    python tests/combinations/soak_systems.py --first 0 --cases 5000 --log cases.txt
    python tests/combinations/soak_systems.py --first SEED --cases 1
    python tests/combinations/soak_systems.py --kinds gate circuit --traits Caputo --minutes 2
    python tests/combinations/soak_systems.py --summary cases.txt

A line of the log has the seed, the kind, error/rtol, the seconds, the steps, the outcome and the
traits. A seed gives the same case on any number of ranks.
"""

import argparse
import gc
import secrets
import signal
import sys
import time
import traceback
from collections import Counter, defaultdict
from contextlib import contextmanager
from pathlib import Path

sys.path.insert(1, str(Path(__file__).parents[1]))

from mpi4py import MPI  # noqa: F401

import numpy as np
from drawn import Draws
from meshes import COMM
from systems.kinds import KINDS, drawn_problem, kind_of
from systems.verdict import TimeLimit, run


@contextmanager
def time_limit(seed, seconds):
    """Interrupt a case after so much of this process's own time, but never in the form compiler.

    On several ranks it ends the run, as the interrupt would leave the others waiting.
    """

    def interrupt(number, frame):
        files = [Path(one.f_code.co_filename) for one, _ in traceback.walk_stack(frame)]
        if any(file.name == "jit.py" for file in files):
            return
        if COMM.size > 1:
            print(f"seed {seed} has passed the time limit", flush=True)
            time.sleep(1)  # mpiexec drops output that is still on its way
            COMM.Abort(1)
        raise TimeLimit

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def line_of(verdict):
    seed, kind = verdict.draws["seed"], verdict.draws["kind"]
    numbers = f"{verdict.error:9.3g} {verdict.seconds:6.2f} {verdict.steps:5}"
    return f"{seed:9} {kind:10} {numbers} {verdict.outcome:8} {','.join(verdict.traits) or '-'}"


def summary(lines):
    """Return a table of error/rtol, by kind and by trait. Of a seed's lines, the last counts."""
    rows = {row[0]: row for row in map(str.split, lines) if row}.values()
    kinds, traits = defaultdict(list), defaultdict(list)
    for row in rows:
        kinds[row[1]].append(row)
        for trait in row[6].split(","):
            traits[f"+ {trait}"].append(row)
    traits.pop("+ -", None)
    heads = "".join(f"{head:>9}" for head in ("median", "90%", "99%", "max", "seconds", "steps"))
    table = [f"{'':16}{'cases':>6}{heads}  failures"]
    for name, group in [*sorted(kinds.items()), *sorted(traits.items()), ("all", list(rows))]:
        errors, seconds, steps = np.array([row[2:5] for row in group], float).reshape(-1, 3).T
        errors = errors[~np.isnan(errors)] if not np.isnan(errors).all() else [np.nan]
        levels = np.quantile(errors, [0.5, 0.9, 0.99, 1], method="higher")
        numbers = "".join(f"{x:9.3g}" for x in (*levels, seconds.mean(), steps.mean()))
        failures = Counter(row[5] for row in group if row[5] != "ok")
        counts = ", ".join(f"{count} {outcome}" for outcome, count in failures.most_common())
        table.append(f"{name:16}{len(group):6}{numbers}  {counts}")
    return "\n".join(table)


def soak(first, cases, minutes, seconds, kinds, traits, log):
    """Run those of a range of seeds that have one of the kinds and all the traits."""
    end, lines, failed = time.monotonic() + 60 * minutes, [], 0
    for seed in range(first, first + cases):
        if kinds and kind_of(seed).__name__ not in kinds:
            continue
        if COMM.bcast(time.monotonic() > end):
            break
        if traits and not set(traits) <= set(drawn_problem(Draws(seed)).traits()):
            continue
        with time_limit(seed, seconds):
            verdicts = COMM.allgather(run(seed))
        verdict = next((one for one in verdicts if one.outcome != "ok"), verdicts[0])
        lines.append(line_of(verdict))
        failed += verdict.outcome != "ok"
        if len(lines) % 20 == 0:
            gc.collect()
        if COMM.rank > 0:
            continue
        if log:
            with log.open("a") as file:
                print(lines[-1], file=file)
        if cases == 1:
            print(f"{verdict.trace}error/rtol by output and field:\n{np.array(verdict.errors)}")
        if cases == 1 or verdict.outcome != "ok":
            print(f"{lines[-1]}\n    {verdict}", flush=True)
    if COMM.rank == 0 and len(lines) > 1:
        print(f"from seed {first} on {COMM.size} rank(s):\n{summary(lines)}")
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=COMM.bcast(secrets.randbelow(10**9)))
    parser.add_argument("--cases", type=int, default=10**9, help="seeds, before any filter")
    parser.add_argument("--minutes", type=float, default=np.inf)
    parser.add_argument("--seconds", type=float, default=20, help="the limit for each case")
    parser.add_argument("--kinds", nargs="+", choices=[kind.__name__ for kind in KINDS])
    parser.add_argument("--traits", nargs="+", help="words from the log's last column")
    parser.add_argument("--log", type=Path, help="a file that gets a line for each case")
    parser.add_argument("--summary", type=Path, nargs="+", help="summarise logs, and run nothing")
    options = vars(parser.parse_args())
    if logs := options.pop("summary"):
        print(summary(line for log in logs for line in log.read_text().splitlines()))
    else:
        raise SystemExit(int(soak(**options) > 0))
