"""What a user is told when a problem has no stability bound."""

OWN_NORM = (
    "An indefinite problem that is well posed needs inner_product. For waves it is usually "
    "(inner(grad(u), grad(v)) + k0**2 * inner(u, v)) * dx with a typical wave number k0, for "
    "Stokes flow (inner(grad(u), grad(v)) + inner(p, q)) * dx, and for a flux and its potential "
    "(inner(u, v) + inner(div(u), div(v)) + inner(p, q)) * dx."
)


class Unbounded(ValueError):
    """A search has met a sample that has no positive lower bound: a ``verdict``, and ``where``."""

    def __init__(self, verdict: str, where: str) -> None:
        super().__init__(verdict, where)
        self.verdict, self.where = verdict, where

    def __str__(self) -> str:
        return (
            f"{self.verdict} at {self.where}, so there is no error bound. Narrow the parameter "
            f"ranges, or add conditions. {OWN_NORM}"
        )
