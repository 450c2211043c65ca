# shellcheck shell=sh
# What the other scripts in this folder share.

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

has_dolfinx() {
    "$1" -c 'from mpi4py import MPI
import dolfinx, re, slepc4py
assert tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])) >= (0, 10)' >/dev/null 2>&1
}

is_complete() {
    [ -x "$1/bin/mpiexec" ] && has_dolfinx "$1/bin/python"
}
