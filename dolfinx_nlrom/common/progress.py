"""Progress bars and the package's logger."""

import logging

from tqdm import tqdm

logger = logging.getLogger("dolfinx_nlrom")

# A bar appears only after so many seconds, so that quick stages print nothing.
_DELAY = 0.5


def progress_bar(label: str, total: int | None = None, rank: int = 0) -> tqdm:
    """Return a bar that shows on rank 0, on a terminal, once its stage has run for half a second.

    Args:
        label: The name of the stage.
        total: The number of steps, if it is known.
        rank: The MPI rank of this process.
    """
    # With disable=None, tqdm shows the bar if it writes to a terminal.
    disable = None if rank == 0 else True
    return tqdm(desc=label, total=total, disable=disable, leave=False, delay=_DELAY)
