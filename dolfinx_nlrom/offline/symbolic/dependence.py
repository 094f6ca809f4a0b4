"""Linear relations among thetas that hold for all parameter values, and among plain vectors.

If theta_3 = theta_1 + theta_2, then three affine terms are two::

    theta_1 A + theta_2 B + theta_3 C  =  theta_1 (A + C) + theta_2 (B + C)

Such a relation is found numerically, from a table with the values of each theta in a column. The
error bound does not cover a relation that is only approximate. So each test here errs on the side
of keeping a theta, which costs no more than a term.

Example:
    p (1 + q) is the sum of p and p q, so two of these three thetas give them all.

    >>> p, q = ("parameter", 0), ("parameter", 1)
    >>> thetas = [p, ("mul", p, q), ("mul", p, ("add", ("number", 1.0), q))]
    >>> box = Box(("p", "q"), np.array([1.0, 1.0]), np.array([2.0, 2.0]))
    >>> len(relations_among_thetas(thetas, box).kept)
    2

    The modulus of p equals p in the box, but not outside it. So both are kept.

    >>> relations_among_thetas([p, ("abs", p)], box).kept
    [0, 1]
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...kernels.operations import NUMBER, OPERATIONS, PARAMETER
from ...parameters.box import Box
from ...parameters.expressions import Expression, Program
from ...parameters.sampling import draw

# Columns of unit length are dependent if a combination of them leaves at most this much.
_DEPENDENT_RESIDUAL = 2e-14
# They are independent if the best combination leaves more than this. Between the two, a relation
# could not be trusted to be exact.
_INDEPENDENT_RESIDUAL = 1e-7
# In the pivoting, each column is this much shorter than the one before. So of equal columns the
# first is kept, and rounding does not choose.
_TIE_BREAK = 0.999
# A coefficient of a relation among unit columns is rounding if it is at most this.
_NEGLIGIBLE_COEFFICIENT = 1e-11
# Coefficients whose sizes add up to this would magnify the rounding of their terms.
_LARGEST_COEFFICIENT_SUM = 30.0
# In a single row, a relation may miss by this share of its summands. That is more than the columns
# are allowed, since the evaluation of a theta can cancel.
_ROW_TOLERANCE = 1e-11
# A summand that never has this share of its theta could be lost in the tolerances above.
_VISIBLE_SHARE = 1e-8
# Keeps a divisor from being zero.
_TINY = 1e-300

_ARITHMETIC = {"add": np.add, "mul": np.multiply, "div": np.divide}


class LinearRelations(NamedTuple):
    """How some columns of a table give all: column j is ``table[:, kept] @ weights[:, j]``.

    Attributes:
        kept: The indices of the columns that are kept, rising.
        weights: Shape (kept columns, all columns).
    """

    kept: list[int]
    weights: np.ndarray

    @classmethod
    def from_square(cls, weights: np.ndarray) -> "LinearRelations":
        """Return the relations ``table = table @ weights``, where a kept column gives itself."""
        kept = np.flatnonzero(weights.diagonal()).tolist()
        return cls(kept, weights[kept])

    def also_keeping(self, columns: np.ndarray) -> "LinearRelations":
        """Return these relations, less those of the ``columns`` that a boolean mask selects."""
        count = len(columns)
        square = np.zeros((count, count))
        square[self.kept] = self.weights
        square[:, columns] = np.eye(count)[:, columns]
        return LinearRelations.from_square(square)


def relations_among_columns(table: np.ndarray) -> LinearRelations:
    """Keep as few of the columns of ``table`` as give all the others, to rounding.

    A pivoted QR factorisation chooses independent columns. Each other one is fitted by them, and is
    kept too unless the fit is exact.

    Example:
        >>> relations = relations_among_columns(np.array([[1.0, 0, 2], [0, 1, 0], [0, 0, 0]]))
        >>> relations.kept, relations.weights.round(9).tolist()
        ([0, 1], [[1.0, 0.0, 2.0], [0.0, 1.0, 0.0]])
    """
    count = table.shape[1]
    lengths = np.linalg.norm(table, axis=0)
    unit_columns = table / np.where(lengths > 0, lengths, 1)
    preferences = _TIE_BREAK ** np.arange(count)
    triangle, order = scipy.linalg.qr(unit_columns * preferences, mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > _INDEPENDENT_RESIDUAL).sum())
    independent = np.array(sorted(order[:rank].tolist()), dtype=int)

    weights = np.eye(count)
    for j in order[rank:]:
        column = unit_columns[:, j]
        used, coefficients = _fit_column(unit_columns, independent, column)
        residual = np.linalg.norm(unit_columns[:, used] @ coefficients - column)
        if residual <= _DEPENDENT_RESIDUAL and abs(coefficients).sum() < _LARGEST_COEFFICIENT_SUM:
            weights[j, j] = 0
            weights[used, j] = coefficients * lengths[j] / lengths[used]
    return LinearRelations.from_square(weights)


def _fit_column(
    table: np.ndarray, candidates: np.ndarray, column: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit ``column`` by the columns ``candidates`` of ``table``, in the least-squares sense.

    Returns the indices of the columns that count, and their coefficients.
    """
    used = candidates
    for _ in range(2):  # The second fit is on the columns that count, and so more exact.
        coefficients = np.linalg.lstsq(table[:, used], column)[0]
        counts = abs(coefficients) > _NEGLIGIBLE_COEFFICIENT
        used, coefficients = used[counts], coefficients[counts]
    residual = column - table[:, used] @ coefficients
    coefficients += np.linalg.lstsq(table[:, used], residual)[0]
    return used, coefficients


def relations_among_thetas(thetas: list[Expression], box: Box) -> LinearRelations:
    """Find the relations that are identities of arithmetic, such as p (1 + q) = p + p q.

    Values in the box could not show that a relation holds outside it, or in a rare branch. So the
    thetas are also evaluated *in disguise*: with every function that is not arithmetic replaced by
    an unrelated, oscillating one, and at values of both signs. A relation that survives this uses
    nothing but arithmetic.

    That argument needs every summand of a theta to show in its values. One that does not, such as
    1e-19 times a function whose true size is 1e21, keeps its theta out of all relations.
    """
    program = Program.of(thetas)
    rng = np.random.default_rng(3)
    sample_count = 4 * len(thetas) + 40  # Several times more equations than unknowns.
    signed_samples = _draw_with_both_signs(box, sample_count, rng)
    with np.errstate(all="ignore"):
        disguised_steps = _evaluate_in_disguise(program, signed_samples)
        has_hidden_summand = _least_summand_shares(program, disguised_steps) < _VISIBLE_SHARE
        disguised_values = disguised_steps[program.results].T.copy()
        true_values = program(draw(box, sample_count, rng))
        table = np.vstack([_balance_rows(disguised_values), _balance_rows(true_values)])
    table = table[np.isfinite(table).all(axis=1)]
    # With three quarters of all rows, at least half of each kind are left.
    if len(table) < 1.5 * sample_count:
        return LinearRelations.from_square(np.eye(len(thetas)))

    relations = relations_among_columns(table)
    is_refuted = _fails_in_some_row(relations, program, box, signed_samples, rng)
    uses_hidden_summand = relations.weights[has_hidden_summand[relations.kept]].any(axis=0)
    return relations.also_keeping(is_refuted | has_hidden_summand | uses_hidden_summand)


def _draw_with_both_signs(box: Box, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw parameter values (count, S) of either sign, about as large as those of the box."""
    scale = np.maximum(abs(box.lower), abs(box.upper))
    shape = (count, len(scale))
    return scale * rng.uniform(0.3, 2, shape) * rng.choice([-1, 1], shape)


def _balance_rows(table: np.ndarray) -> np.ndarray:
    """Scale ``table`` (samples, thetas) to a peak of one, with no row far above the typical one.

    Rows near a pole would otherwise outweigh the others. ``table`` is overwritten.
    """
    typical_sizes = np.nanmedian(abs(table) + _TINY, axis=0)
    excess = np.maximum(abs(table / typical_sizes).max(axis=1), 1)
    table /= excess[:, None]
    return table / np.nanmax(abs(table) + _TINY)


def _fails_in_some_row(
    relations: LinearRelations,
    program: Program,
    box: Box,
    signed_samples: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each theta, whether its relation misses at some single parameter value.

    The fit sees only the largest values of each theta. So the relations are tried in the box, with
    all parameters shrunk together by up to 15 decades, and with each shrunk alone by up to 8.
    """
    count = len(signed_samples)
    shrunk_together = signed_samples * 10 ** rng.uniform(-15, 0, (count, 1))
    in_box = draw(box, count, rng)
    kept, weights = relations
    with np.errstate(all="ignore"):
        shrunk_apart = signed_samples * 10 ** rng.uniform(-8, 0, signed_samples.shape)
        values = np.vstack([program(np.vstack([shrunk_together, in_box])), program(shrunk_apart)])
        summand_sizes = abs(values[:, kept]) @ abs(weights) + abs(values)
        misses = abs(values[:, kept] @ weights - values)
        return (misses > _ROW_TOLERANCE * summand_sizes).any(axis=0)


def _least_summand_shares(program: Program, step_values: np.ndarray) -> np.ndarray:
    """For each theta, the share that its least summand has in it where that share is largest.

    ``step_values`` (instructions, samples) has the value of every instruction of ``program``. The
    shares of sums within sums multiply.
    """
    shares = np.ones(len(step_values))
    for step, (op, *operands) in enumerate(program.code):
        if op in (NUMBER, PARAMETER):
            continue
        operands = operands[: program.arity(step)]
        operand_shares = shares[operands]
        if OPERATIONS[op] == "add":
            sizes = abs(step_values[operands])
            shares_in_sum = np.nan_to_num(sizes / sizes.sum(axis=0)).max(axis=1)
            # A summand that is always zero hides nothing.
            operand_shares = np.where(sizes.any(axis=1), operand_shares * shares_in_sum, 1.0)
        shares[step] = operand_shares.min()
    return shares[program.results]


def _evaluate_in_disguise(program: Program, samples: np.ndarray) -> np.ndarray:
    """Return the values (instructions, samples) of all steps of ``program``, in disguise.

    Sums, products, quotients and whole powers are evaluated truly. Each other function is replaced
    by its `_unrelated_function`.
    """
    values = np.empty((len(program.code), len(samples)))
    for step, (op, a, b, c) in enumerate(program.code):
        name = OPERATIONS[op]
        if op == NUMBER:
            values[step] = program.numbers[step]
        elif op == PARAMETER:
            values[step] = samples[:, a]
        elif name in _ARITHMETIC:
            values[step] = _ARITHMETIC[name](values[a], values[b])
        elif name == "pow" and program.code[b, 0] == NUMBER and program.numbers[b].is_integer():
            values[step] = values[a] ** program.numbers[b]
        else:
            operands = [a, b, c][: program.arity(step)]
            values[step] = _unrelated_function(op, values[operands])
    return values


def _unrelated_function(op: int, operands: np.ndarray) -> np.ndarray:
    """Stand in for the operation with the code ``op`` on ``operands`` (arity, samples).

    The result lies between 0.5 and 2.5, and is the same for the same operation and operands. Each
    operand is scaled by a power of two to a size near one, and that power shifts the phase, so that
    f(x) and f(2 x) differ. The other numbers are arbitrary: they give each operation and each
    position a frequency and a phase of its own.
    """
    phase = 0.7 * op
    for position, operand in enumerate(operands):
        exponent = np.frexp(np.median(abs(operand)))[1]
        frequency = 1.3 + position + op / 9
        phase = phase + frequency * np.ldexp(operand, -exponent) + (0.37 + position) * exponent
    return 1.5 + np.sin(phase)
