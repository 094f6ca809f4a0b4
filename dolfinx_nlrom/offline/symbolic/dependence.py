"""Linear relations among thetas that hold for all parameter values, and among plain vectors."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...kernels.operations import NUMBER, OPERATIONS, PARAMETER
from ...parameters.box import Box
from ...parameters.expressions import Expression, Program
from ...parameters.sampling import draw

# Columns of unit length are dependent if a combination leaves this much, and independent if the
# best one leaves `_APART`. Between the two, a relation could not be trusted to be exact.
_EXACT, _APART = 2e-14, 1e-7
# A coefficient this small is rounding. One this large would magnify that of its term.
_NEGLIGIBLE, _LARGEST = 1e-11, 30.0
# One row is allowed more, since the evaluation of a theta can cancel.
_ROW_BY_ROW = 1e-11
# A summand that never has this share of its theta could be lost in the tolerances above.
_VISIBLE = 1e-8


class LinearRelations(NamedTuple):
    """Column j is ``columns[:, kept] @ weights[:, j]``, where ``weights`` is (kept, all)."""

    kept: list[int]
    weights: np.ndarray

    @classmethod
    def from_square(cls, weights: np.ndarray) -> "LinearRelations":
        """From square ``weights``, in which a column that is kept gives itself."""
        kept = np.flatnonzero(weights.diagonal()).tolist()
        return cls(kept, weights[kept])

    def also_keeping(self, failed: np.ndarray) -> "LinearRelations":
        """These, but the columns where ``failed`` is true are kept as they are."""
        every = np.zeros((len(failed), len(failed)))
        every[self.kept] = self.weights
        every[:, failed] = np.eye(len(failed))[:, failed]
        return LinearRelations.from_square(every)


def relations_among_columns(table: np.ndarray) -> LinearRelations:
    """Keep as few of the columns of ``table`` as give all the others exactly."""
    lengths = np.linalg.norm(table, axis=0)
    count, unit = table.shape[1], table / np.where(lengths > 0, lengths, 1)
    # Of equals the first is kept, so that rounding does not choose.
    triangle, order = scipy.linalg.qr(unit * 0.999 ** np.arange(count), mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > _APART).sum())
    kept, weights = sorted(order[:rank].tolist()), np.eye(count)
    for j in order[rank:]:
        used = np.array(kept, dtype=int)
        for _ in range(2):  # The second fit is on the columns that count, and so more exact.
            found = np.linalg.lstsq(unit[:, used], unit[:, j])[0]
            used, found = used[abs(found) > _NEGLIGIBLE], found[abs(found) > _NEGLIGIBLE]
        found += np.linalg.lstsq(unit[:, used], unit[:, j] - unit[:, used] @ found)[0]
        if (
            np.linalg.norm(unit[:, used] @ found - unit[:, j]) <= _EXACT
            and abs(found).sum() < _LARGEST
        ):
            weights[j, j], weights[used, j] = 0, found * lengths[j] / lengths[used]
    return LinearRelations.from_square(weights)


def relations_among_thetas(thetas: list[Expression], box: Box) -> LinearRelations:
    """Relations that are identities of arithmetic, such as p (1 + q) = p + p q.

    Values in the box could not show that a relation holds outside it, or in a rare branch. So the
    thetas are evaluated with every other function replaced by an unrelated, oscillating one, at
    values of both signs. A relation that survives this uses nothing but arithmetic.

    That argument needs every summand of a theta to show in its values. One that does not, such as
    1e-19 times a function whose true size is 1e21, keeps its theta out of all relations.
    """
    program, rng = Program.of(thetas), np.random.default_rng(3)
    count = 4 * len(thetas) + 40
    scale = np.maximum(abs(box.lower), abs(box.upper))
    wild = (
        scale * rng.uniform(0.3, 2, (count, len(scale))) * rng.choice([-1, 1], (count, len(scale)))
    )
    with np.errstate(all="ignore"):
        slots = _disguised(program, wild)
        is_hidden = _least_shares(program, slots) < _VISIBLE
        tables = [slots[program.results].T.copy(), program(draw(box, count, rng))]
        for table in tables:  # Rows near a pole would outweigh the others.
            table /= np.maximum(
                abs(table / np.nanmedian(abs(table) + 1e-300, axis=0)).max(axis=1), 1
            )[:, None]
        table = np.vstack([t / np.nanmax(abs(t) + 1e-300) for t in tables])
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) < 1.5 * count:
        return LinearRelations.from_square(np.eye(len(thetas)))
    kept, weights = relations_among_columns(table)
    # The fit sees only the largest values of each theta. So each relation has to hold row by row.
    small = np.vstack([wild * 10 ** rng.uniform(-15, 0, (count, 1)), draw(box, count, rng)])
    with np.errstate(all="ignore"):
        rows = np.vstack([program(small), program(wild * 10 ** rng.uniform(-8, 0, wild.shape))])
        sizes = abs(rows[:, kept]) @ abs(weights) + abs(rows)
        fails = (abs(rows[:, kept] @ weights - rows) > _ROW_BY_ROW * sizes).any(axis=0)
    fails |= is_hidden | weights[is_hidden[kept]].any(axis=0)
    return LinearRelations(kept, weights).also_keeping(fails)


def _least_shares(program: Program, slots: np.ndarray) -> np.ndarray:
    """For each result: the share that its least summand has in it, where that share is largest.

    ``slots`` has the values (instructions, rows) of all steps. Sums within sums multiply.
    """
    shares = np.ones(len(slots))
    for i, (op, *operands) in enumerate(program.code):
        if op in (NUMBER, PARAMETER):
            continue
        operands = operands[: program.arity(i)]
        inner = shares[operands]
        if OPERATIONS[op] == "add":
            sizes = abs(slots[operands])
            largest_shares = np.nan_to_num(sizes / sizes.sum(axis=0)).max(axis=1)
            inner = np.where(sizes.any(axis=1), inner * largest_shares, 1.0)
        shares[i] = inner.min()
    return shares[program.results]


def _disguised(program: Program, values: np.ndarray) -> np.ndarray:
    """The values (instructions, rows) of all steps, with each function that is not arithmetic
    replaced by an unrelated one of size one."""
    slots = np.empty((len(program.code), len(values)))
    for i, (op, a, b, c) in enumerate(program.code):
        name = OPERATIONS[op]
        if op in (NUMBER, PARAMETER):
            slots[i] = program.numbers[i] if op == NUMBER else values[:, a]
        elif name in ("add", "mul", "div"):
            slots[i] = {"add": np.add, "mul": np.multiply, "div": np.divide}[name](
                slots[a], slots[b]
            )
        elif name == "pow" and program.code[b, 0] == NUMBER and program.numbers[b].is_integer():
            slots[i] = slots[a] ** program.numbers[b]
        else:
            phase = 0.7 * op
            for k, operand in enumerate(slots[[a, b, c][: program.arity(i)]]):
                power = np.frexp(np.median(abs(operand)))[1]
                phase = phase + (1.3 + k + op / 9) * np.ldexp(operand, -power) + (0.37 + k) * power
            slots[i] = 1.5 + np.sin(phase)
    return slots
