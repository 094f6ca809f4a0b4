#!/usr/bin/env bash
# Runs the offline stage on $RANKS ranks, and leaves the model and its picture in this folder.
# The arguments go to the demo.
set -euo pipefail
if [ ! -w . ]; then
    echo "Cannot write to $PWD. Run the container with --user \"\$(id -u):\$(id -g)\"." >&2
    exit 1
fi
exec mpiexec -n "${RANKS:-2}" python3 "$(dirname "$0")/../demos/thermal_block.py" --output . "$@"
