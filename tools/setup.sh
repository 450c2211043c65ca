#!/bin/sh
# Usage, from the project's root:  sh tools/setup.sh FOLDER [BUILD]
# Makes an environment with DOLFINx in a folder, which it first empties. The builds are:
#   0.11    environment.yml: conda-forge's DOLFINx 0.11 with MPICH
#   0.10    the same with DOLFINx 0.10 and Open MPI
#   wheel   the unofficial wheel of the extra "binary"
# With no build it makes 0.11, or the wheel if that can't be made.
set -eu
trap 'exit 130' INT TERM HUP # an interrupt is no reason to fall back
folder=$1
build=${2:-}
log=$folder.log
# shellcheck source=tools/common.sh
. "$(dirname "$0")/common.sh"
ways="Or activate an environment with DOLFINx 0.10 or later: see docs/installing.md."

with_dolfinx() {
    file=environment.yml
    if [ "$build" = 0.10 ]; then
        file=$folder.yml
        sed -e 's/fenics-dolfinx=.*/fenics-dolfinx=0.10/' -e 's/- mpich/- openmpi/' \
            environment.yml >"$file"
    fi
    from_conda_forge DOLFINx "$file" "$folder" is_complete
}

pythons() {
    for name in python3 python python3.14 python3.13 python3.12; do
        command -v "$name" || true
    done
    for path in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python; do
        echo "$path"
    done
    uv python find '>=3.12' 2>/dev/null || true
}

from_the_wheel() {
    rm -rf "$folder"
    [ "$(uname -sm)" = "Linux x86_64" ] || fail "The DOLFINx wheel is for Linux x86-64 only." "$ways"
    command -v "${CC:-cc}" >/dev/null || fail "DOLFINx compiles its forms: install a C compiler, such as gcc."
    found=$(pythons | while read -r path; do
        "$path" -c 'import sys, ensurepip; assert sys.version_info >= (3, 12)' 2>/dev/null &&
            echo "$path" && break
    done) || true
    [ -n "$found" ] || fail "No Python 3.12 or later with venv was found on PATH, in pyenv or by uv." \
        "Install micromamba, or such a Python." "$ways"
    echo "Making ${folder##*/} with $found" >&2
    {
        "$found" -m venv "$folder" && "$folder/bin/python" -m pip install -e ".[binary]"
    } >>"$log" 2>&1 || fail "The DOLFINx wheel could not be installed: see $log." "$ways"
}

: >"$log"
case $build in
0.11 | 0.10) with_dolfinx || fail "$obstacle." ;;
wheel) from_the_wheel ;;
"")
    if ! with_dolfinx; then
        echo "$obstacle, so the unofficial wheel of DOLFINx is used instead." >&2
        from_the_wheel
    fi
    ;;
*) fail "BUILD must be 0.11, 0.10 or wheel, not '$build'." ;;
esac
