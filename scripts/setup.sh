#!/usr/bin/env bash
# Creates .venv, on top of the user's own DOLFINx if there is one, else with the DOLFINx wheel.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/system-packages.sh

# Make puts .venv first on the PATH, but the search is for what the user has.
PATH=${PATH#"$PWD/.venv/bin:"}

has_dolfinx() {
    "$1" -c 'from mpi4py import MPI
import sys, dolfinx, numpy, slepc4py
sys.exit(not dolfinx.__version__.startswith("0.11") or dolfinx.default_scalar_type != numpy.float64)
' 2>/dev/null
}

suits_the_wheel() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

candidates() {
    if [ -n "${PYTHON:-}" ]; then
        echo "$PYTHON"
        return
    fi
    printf '%s\n' python3.12 python3.13 python3 python3.14
    # pyenv's shims fail for a version that is not selected, so look behind them.
    printf '%s\n' "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python
    uv python find '>=3.12' 2>/dev/null || true
}

own=${PYTHON:-python3}
if has_dolfinx "$own"; then
    echo "Using the DOLFINx of $own"
    if [ "$("$own" -c 'import sys; print(sys.prefix)')" != "$PWD/.venv" ]; then
        "$own" -m venv --clear .venv
        # Unlike --system-site-packages, this also reaches a DOLFINx that is in a venv itself.
        # The checkout comes first, or a copy of the package beside that DOLFINx would win.
        "$own" -c 'import os, sys
print(os.getcwd())
for folder in filter(None, sys.path):
    print(f"import site; site.addsitedir({folder!r})")
' >"$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/own-dolfinx.pth"
        # The mpi4py wheel looks for MPI under the running environment's prefix.
        prefix=$("$own" -c 'import sys; print(sys.prefix)')
        for library in "$prefix"/lib/libmpi*.so* "$prefix"/lib/mpich; do
            if [ -e "$library" ]; then ln -s "$library" .venv/lib/; fi
        done
    fi
    .venv/bin/python -m pip install -q -e '.[test]'
else
    if [ "$(uname -sm)" != "Linux x86_64" ]; then
        echo "The DOLFINx wheel is for Linux x86-64. Here, create and activate the conda" >&2
        echo "environment first: conda env create -f environment.yml" >&2
        exit 1
    fi
    found=
    while [ -z "$found" ] && read -r python; do
        if suits_the_wheel "$python"; then found=$python; fi
    done < <(candidates)
    if [ -z "$found" ]; then
        echo "The DOLFINx wheel needs Python 3.12 or newer, with venv. Get one with" >&2
        echo "'uv python install 3.12' or 'pyenv install 3.12', or name one: make PYTHON=..." >&2
        exit 1
    fi
    echo "Installing DOLFINx, PETSc, SLEPc and MPICH into .venv, which takes a minute or two"
    suits_the_wheel .venv/bin/python || "$found" -m venv --clear .venv
    .venv/bin/python -m pip install -q --no-compile -c constraints.txt -e '.[fenicsx,test]'
fi

.venv/bin/python -c 'import dolfinx_nlrom.offline'
