"""Progress bars and the package's logger."""

import logging

from tqdm import tqdm

logger = logging.getLogger("dolfinx_nlrom")


def progress_bar(label: str, total: int | None = None, rank: int = 0) -> tqdm:
    """A bar that shows on rank 0, on a terminal, once its stage has run for half a second."""
    return tqdm(desc=label, total=total, disable=True if rank else None, leave=False, delay=0.5)
