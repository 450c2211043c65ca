#!/bin/sh
# Usage, from the project's root:  sh tools/run.sh EXTRA COMMAND...
# Runs a command with a Python that has DOLFINx and the extra ("plot", "docs" or "test"), after
# setting one up if need be. The word "python" in the command stands for that Python.
# FRACLAP_BUILD names one of the builds of setup.sh, which is then used whatever else is active.
set -eu
trap 'exit 130' INT TERM HUP
extra=$1
shift
tools=$(dirname "$0")
# shellcheck source=tools/common.sh
. "$tools/common.sh"
build=${FRACLAP_BUILD:-}
folder=$PWD/.venv${build:+-$build}
# This file exists while the folder is being changed. If it is left over, nothing there is trusted.
unfinished=$folder.unfinished

has_extra() {
    case $extra in
    docs) modules="furo myst_parser sphinx sphinx-mathjax-offline" ;;
    plot) modules="matplotlib meshio h5py" ;;
    *) modules="matplotlib meshio h5py build hypothesis mpmath mypy pytest pytest_timeout ruff setuptools xdist" ;;
    esac
    # shellcheck disable=SC2086
    "$1" -c 'import importlib.util, sys
assert all(map(importlib.util.find_spec, sys.argv[1:]))' scipy threadpoolctl $modules >/dev/null 2>&1
}

install_extra() {
    echo "Installing the extra '$extra' for $python" >&2
    [ "$python" != "$folder/bin/python" ] || : >"$unfinished"
    status=0
    "$python" -m pip install -e ".[$extra]" >>"$folder.log" 2>&1 || status=$?
    # pip undoes a failure of its own, but not a kill, whose status is over 128.
    [ "$status" -gt 128 ] || rm -f "$unfinished"
    [ "$status" -eq 0 ] || fail "pip failed: see $folder.log. Install it with: pip install -e '.[$extra]'"
}

if [ -e "$unfinished" ]; then
    echo "The last set-up of ${folder##*/} did not finish, so it is removed" >&2
    rm -rf "$folder"
    rm "$unfinished"
fi

python=
for name in python python3; do
    if [ -z "$build$python" ] && has_dolfinx "$name"; then
        python=$("$name" -c 'import sys; print(sys.executable)')
    fi
done
if [ -z "$python" ]; then
    python=$folder/bin/python
    if ! is_complete "$folder"; then
        : >"$unfinished"
        sh "$tools/setup.sh" "$folder" "$build"
        rm "$unfinished"
    fi
fi
has_extra "$python" || install_extra

PATH=$(dirname "$python"):$PATH
PYTHONPATH=$PWD${PYTHONPATH:+:$PYTHONPATH}
export PATH PYTHONPATH
# Let Open MPI run in a container, and with more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_rmaps_base_oversubscribe=1
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
for word in "$@"; do
    shift
    if [ "$word" = python ]; then set -- "$@" "$python"; else set -- "$@" "$word"; fi
done
exec "$@"
