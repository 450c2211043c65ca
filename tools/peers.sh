#!/bin/sh
# Usage, from the project's root:  sh tools/peers.sh FOLDER
# Installs conda-forge's MFEM in a folder, and compiles the benchmark's driver into its bin.
# MFEM needs an older MPICH than DOLFINx has, so it cannot share that environment.
set -eu
# shellcheck source=tools/common.sh
. "$(dirname "$0")/common.sh"
obstacle=""

has_mfem() {
    [ -f "$1/include/mfem.hpp" ] && [ -x "$1/bin/c++" ] && [ -x "$1/bin/mpiexec" ]
}

has_mfem "$1" || from_conda_forge MFEM benchmarks/mfem/environment.yml "$1" has_mfem || fail "$obstacle."
"$1/bin/c++" -std=c++17 -O3 -I"$1/include" benchmarks/mfem/driver.cpp -o "$1/bin/fraclap_driver" \
    -L"$1/lib" -Wl,-rpath,"$1/lib" -lmfem -lHYPRE -lmpi
