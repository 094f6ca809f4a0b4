"""`Blocks`: the public face of a projected problem."""

import os

from ..online.reduced_problem import ReducedProblem
from ..storage import modelfile


class Blocks(ReducedProblem):
    """A problem projected on a basis: the result of `project`, and the input of `train`.

    Its attributes are internal.

    Example:
        This continues the example of `AffineProblem`. The file can be trained without FEniCSx.

        >>> blocks = nlrom.project(problem, nlrom.eigenbasis(problem, 6))
        >>> blocks
        Blocks(6 basis vectors, 2 operator terms, 1 load terms, parameters ['k', 'c'])
        >>> blocks.save("blocks.nlrom")
        >>> nlrom.train(nlrom.load("blocks.nlrom"), latent_dim=6).latent_dim
        6
    """

    def __repr__(self) -> str:
        system = self.system
        return (
            f"Blocks({system.size} basis vectors, {system.term_count} operator terms, "
            f"{system.load_count} load terms, parameters {list(self.box.names)})"
        )

    def save(self, path: str | os.PathLike[str], *, basis: bool = True) -> None:
        """Write the blocks to a file for `load`, so that `train` can run elsewhere. Collective.

        Args:
            path: The file. It is replaced only once the new one is complete.
            basis: Whether to include the basis, which ``reconstruct`` needs.
        """
        modelfile.save(self, path, basis)
