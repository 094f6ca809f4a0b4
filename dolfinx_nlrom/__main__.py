"""``python -m dolfinx_nlrom FILE`` describes a model file, and ``--explore`` opens it."""

import argparse
import importlib
import io
import sys

from .loading import load
from .models.model import Model


def main() -> None:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        prog="python -m dolfinx_nlrom", description="Describe a model file. Needs no FEniCSx."
    )
    parser.add_argument("file", help="from model.save")
    parser.add_argument(
        "--explore", action="store_true", help="open it with a slider for each parameter"
    )
    parser.add_argument(
        "--max-bytes",
        type=float,
        default=2.5e8,
        help="refuse a larger model, not counting its basis",
    )
    options = parser.parse_args()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may have letters that it cannot encode.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        item = load(options.file, max_bytes=options.max_bytes)
        sys.stdout.write(f"{item}\n")
        sys.stdout.flush()
        if options.explore and not isinstance(item, Model):
            raise ValueError("--explore needs a model, and this file has blocks. Train them first.")
        if options.explore:
            importlib.import_module(".plot", __package__).explore(item)
    except (OSError, ValueError, ImportError, RuntimeError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
