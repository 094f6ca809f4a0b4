"""``python -m dolfinx_nlrom FILE`` describes a model file, and ``--explore`` opens it."""

import argparse
import importlib
import io
import sys

from .loading import DEFAULT_MAX_BYTES, load
from .models.model import Model


def main() -> None:
    """Run the command. An error that the user can mend is one line, with the exit status 1."""
    parser = _build_parser()
    options = parser.parse_args()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name in the file may have letters that the terminal cannot encode.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        item = load(options.file, max_bytes=options.max_bytes)
        sys.stdout.write(f"{item}\n")
        sys.stdout.flush()
        if options.explore:
            _explore(item)
    except (OSError, ValueError, ImportError, RuntimeError) as error:
        parser.exit(1, f"error: {error}\n")


def _build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command line."""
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
        default=DEFAULT_MAX_BYTES,
        help="refuse a larger model, not counting its basis",
    )
    return parser


def _explore(item: object) -> None:
    """Open the view with sliders on what a file holds, which must be a model."""
    if not isinstance(item, Model):
        raise ValueError("--explore needs a model, and this file has blocks. Train them first.")
    # A description needs no plotting library, so `plot` is imported only here.
    importlib.import_module(".plot", __package__).explore(item)


if __name__ == "__main__":
    main()
