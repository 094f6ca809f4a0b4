"""Has a change cost time? The cases of `beside_release` at two commits, in turns.

python benchmarks/beside_commit.py OLD NEW [CASE ...]
"""

import sys

from beside_release import CASES, measure
from harness import report

ROUNDS = 2  # The better one counts, which also leaves out the compilation of kernels.

if __name__ == "__main__":
    old, new, *names = sys.argv[1:]
    for name in names or CASES:
        runs = [[measure(name, "default", c) for c in (old, new)] for _ in range(ROUNDS)]
        print(f"{name}: {runs[0][0]['model']}, and now {runs[0][1]['model']}")
        for key, unit in (("offline", "s"), ("batch", "us"), ("one", "us")):
            before, after = (min(run[key] for run in side) for side in zip(*runs))
            report(f"{key}: {before:.3g} {unit}, and now {after:.3g}. Ratio", after / before)
