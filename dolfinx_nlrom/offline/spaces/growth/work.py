"""What growth and its certificates take, in the estimated seconds of `solvers.costs`.

These estimates decide whether another factorisation pays, and which certificate a space gets. They
come from counts alone, and no bound rests on them.
"""

from dataclasses import dataclass

from ...affine.equations import Equation
from ...solvers.inner_product import InnerProduct

# The seconds for one multiplication and addition in a product of tall blocks.
_DENSE_SECONDS = 5e-11
# A new vector is multiplied with the whole basis about so often: twice in each of two passes of
# Gram-Schmidt, and then for its residual and for its blocks.
_PRODUCTS_WITH_BASIS = 6.5
# An exact projection multiplies each residual term about so often with each one before it.
_PRODUCTS_WITH_RESIDUAL_BASIS = 6
# About so many sparse products go with each solve for a new vector or a residual term.
_PRODUCTS_PER_SOLVE = 6
# A probe takes about so many sparse products, and the noise for it so many seconds for each dof.
_PRODUCTS_PER_PROBE = 16
_NOISE_SECONDS = 2e-8
# A search direction takes this fraction of an iterative solve.
_ROUGH_SOLVE_FRACTION = 0.5
# A round reads each factor and the whole residual basis, however few vectors it adds. So it costs
# at least as much as this many vectors do in a wide block.
_LEAST_VECTORS_OF_A_ROUND = 12
# The reduced solves of all rounds take about so many seconds, times the cube of the final size.
_REAL_REDUCED_SECONDS = 1.5e-8
_COMPLEX_REDUCED_SECONDS = 6e-8
# A space of approximate errors ends at about this fraction of the size of one of residuals.
_SIZE_WITH_ERRORS = 0.6
# Errors have to save so many seconds, since the estimates leave out the overhead of their steps.
_LEAST_SAVING = 0.5


@dataclass(frozen=True, eq=False)
class SpaceWork:
    """The work for a space of ``equation``, with the solvers of ``product``.

    It ``is_complex`` if its samples are at a transient's frequencies.
    """

    product: InnerProduct
    equation: Equation
    is_complex: bool = False

    def growth(self, size: float) -> float:
        """The seconds that it takes to grow a sketched space to this ``size``."""
        solvers = self.product.solvers
        solve = solvers.costs.solve * (1 if solvers.is_direct else _ROUGH_SOLVE_FRACTION)
        dense = _PRODUCTS_WITH_BASIS * _DENSE_SECONDS * self.product.dofs.size * size / 2
        return size * (solve + _PRODUCTS_PER_SOLVE * solvers.costs.product + dense)

    def reduced_solves(self, size: float) -> float:
        """The seconds of the reduced solves at the samples, while a space grows to ``size``."""
        return (_COMPLEX_REDUCED_SECONDS if self.is_complex else _REAL_REDUCED_SECONDS) * size**3

    def do_errors_pay(self, size: float, steps: int) -> bool:
        """Whether a space that residuals would grow to ``size`` is grown sooner from errors.

        Each of those takes so many ``steps`` of conjugate gradients. They pay where the reduced
        solves are most of the work.
        """
        costs = self.product.solvers.costs
        fewer = _SIZE_WITH_ERRORS * size
        products = max(len(self.equation.matrices), _PRODUCTS_PER_SOLVE) * costs.product
        further_steps = (steps - 1) * (costs.solve + products)
        with_errors = self.growth(fewer) + fewer * further_steps + self.reduced_solves(fewer)
        return with_errors + _LEAST_SAVING < self.growth(size) + self.reduced_solves(size)

    def exact_growth(self, size: float, vectors_per_round: float) -> float:
        """The seconds that it takes to grow a space with exact residual norms to this ``size``."""
        in_wide_blocks = self.growth(size) + self.exact_projection(size)
        return in_wide_blocks * max(_LEAST_VECTORS_OF_A_ROUND / vectors_per_round, 1)

    def exact_projection(self, size: float) -> float:
        """The seconds for exact residual norms in a space of this ``size``.

        One term of the operator needs no solve as a rule, since the inner product is their sum.
        """
        costs = self.product.solvers.costs
        count = size * max(len(self.equation.matrices) - 1, 1)
        dense = _PRODUCTS_WITH_RESIDUAL_BASIS * _DENSE_SECONDS * self.product.dofs.size * count / 2
        return count * (costs.solve + _PRODUCTS_PER_SOLVE * costs.product + dense)

    def probes(self, count: int, size: float) -> float:
        """The seconds for ``count`` certifying probes, and a space of this ``size`` on them."""
        costs, dof_count = self.product.solvers.costs, self.product.dofs.size
        drawing = _NOISE_SECONDS * dof_count + _PRODUCTS_PER_PROBE * costs.product
        return count * (costs.solve + drawing + 2 * _DENSE_SECONDS * dof_count * size)
