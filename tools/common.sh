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

# Usage: from_conda_forge NAME FILE FOLDER CHECK. It makes an environment that passes the check,
# or else sets `obstacle`.
# shellcheck disable=SC2034
from_conda_forge() {
    obstacle="Neither micromamba, mamba nor conda was found"
    # A shell's hook makes each of them a function, and leaves the program's path in a variable.
    for tool in micromamba "${MAMBA_EXE:-}" mamba conda "${CONDA_EXE:-}"; do
        command -v "$tool" >/dev/null || continue
        echo "Making ${3##*/} from conda-forge with ${tool##*/}, which takes a minute or a few" >&2
        rm -rf "$3"
        if CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
            "$tool" env create --quiet --prefix "$3" --file "$2" >>"$3.log" 2>&1 </dev/null &&
            "$4" "$3"; then
            return 0
        fi
        obstacle="conda-forge's $1 could not be installed (see ${3##*/}.log)"
    done
    return 1
}
