#!/usr/bin/env bash
# Creates .venv-complex with DOLFINx's complex wheel. The tools for tests and pictures come from .venv.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ "$(uname -sm)" != "Linux x86_64" ] || ! .venv/bin/python -c 'import sys; sys.exit(sys.version_info < (3, 12))'; then
    echo "The complex wheel is for Linux x86-64 and Python 3.12 or newer. Elsewhere, run" >&2
    echo "'make test-real', and pytest in a complex DOLFINx of your own." >&2
    exit 1
fi

.venv/bin/python -m venv --clear --without-pip .venv-complex
.venv/bin/python -m pip --python .venv-complex/bin/python install -q --no-compile \
    -c constraints.txt -e '.[fenicsx-complex]'
# These come after the environment's own packages on the path, so the complex DOLFINx wins. The
# whole path is needed: on top of the user's own DOLFINx, some tools are not in .venv itself.
.venv/bin/python -c 'import sys; print(*filter(None, sys.path), sep="\n")' \
    >"$(.venv-complex/bin/python -c 'import site; print(site.getsitepackages()[0])')/tools.pth"
.venv-complex/bin/python -c 'from dolfinx_nlrom.offline.environment import COMPLEX_BUILD
assert COMPLEX_BUILD'
