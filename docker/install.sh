#!/usr/bin/env bash
# Adds the package, PyVista and their libraries to an environment that has DOLFINx already.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/system-packages.sh
python3 -m pip install --no-cache-dir '.[plot]'
