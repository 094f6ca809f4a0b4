"""Takes a theta apart by the inputs, in which it has to be linear."""

from ...parameters.expressions import ONE, ZERO, Expression, times, total


class Nonlinear(ValueError):
    """The input with the number ``channel`` - 1 enters nonlinearly."""

    def __init__(self, channel: int) -> None:
        self.channel = channel


def split_by_channel(theta: Expression, first: int, modulus: bool = False) -> dict[int, Expression]:
    """Parts with ``theta`` = parts[0] + sum of parts[1 + j] times the parameter ``first`` + j.

    With ``modulus``, ``theta`` is a sum of products with absolute values, and is at most that sum
    with the absolute values of the inputs.
    """
    memo: dict[int, dict[int, Expression]] = {}

    def visit(node: Expression) -> dict[int, Expression]:
        if id(node) not in memo:
            memo[id(node)] = split(node)
        return memo[id(node)]

    def split(node: Expression) -> dict[int, Expression]:
        name, *operands = node
        if name == "parameter" and operands[0] >= first:
            return {1 + operands[0] - first: ONE}
        parts = [] if name in ("number", "parameter") else list(map(visit, operands))
        driven = [j for j, part in enumerate(parts) if max(part) > 0]
        channels = sorted({channel for part in parts for channel in part})
        if not driven:
            return {0: node}
        if name == "add":
            return {c: total([part[c] for part in parts if c in part]) for c in channels}
        if name == "mul" and len(driven) == 1:
            return {c: times(operands[1 - driven[0]], own) for c, own in parts[driven[0]].items()}
        if (name == "div" and driven == [0]) or (name == "abs" and modulus):
            return {c: (name, own, *operands[1:]) for c, own in parts[0].items()}
        if name == "pow" and operands[1] == ONE:
            return parts[0]
        if name == "select" and 0 not in driven:
            return {c: (name, operands[0], *(p.get(c, ZERO) for p in parts[1:])) for c in channels}
        raise Nonlinear(max(parts[driven[0] if name == "select" else driven[-1]]))

    return visit(theta)
