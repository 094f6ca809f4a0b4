"""Takes a theta apart by the inputs of a transient, in which it has to be linear.

The inputs are the last parameters of an expression. With inputs w_1, w_2 and so on::

    theta(mu, w) = theta_0(mu) + sum_j theta_j(mu) w_j

The index j is the *channel*. Channel 0 holds the data that no input multiplies.
"""

from ...parameters.expressions import ONE, ZERO, Expression, times, total

_ByChannel = dict[int, Expression]


class NonlinearInputError(ValueError):
    """An input enters a theta nonlinearly. Its index among the inputs is ``channel - 1``."""

    def __init__(self, channel: int) -> None:
        self.channel = channel


def split_by_channel(theta: Expression, first_input: int, modulus: bool = False) -> _ByChannel:
    """Return theta_j for each channel j that occurs in ``theta``.

    Args:
        theta: An expression of the parameters and the inputs.
        first_input: The index of the first input, which is the number of other parameters.
        modulus: Allow absolute values around inputs. ``theta`` is then a sum of products with
            absolute values, and is at most ``theta_0 + sum_j theta_j |w_j|``.

    Raises:
        NonlinearInputError: If ``theta`` is not plainly linear in the inputs.

    Example:
        With one parameter mu and one input w, mu w + 1 has the parts 1 and mu.

        >>> mu, w = ("parameter", 0), ("parameter", 1)
        >>> split_by_channel(("add", ("mul", mu, w), ONE), first_input=1)
        {0: ('number', 1.0), 1: ('parameter', 0)}
    """
    results: dict[int, _ByChannel] = {}  # By identity, since hashing a nested tuple walks it all.

    def visit(node: Expression) -> _ByChannel:
        """Split ``node``, after its operands."""
        if id(node) in results:
            return results[id(node)]
        name, *operands = node
        if name == "parameter" and operands[0] >= first_input:
            parts = {1 + operands[0] - first_input: ONE}
        elif name in ("number", "parameter"):
            parts = {0: node}
        else:
            parts = _split_operation(node, [visit(operand) for operand in operands], modulus)
        results[id(node)] = parts
        return parts

    return visit(theta)


def _split_operation(
    node: Expression, split_operands: list[_ByChannel], modulus: bool
) -> _ByChannel:
    """Return the parts of ``node``, given those of each of its operands."""
    name, *operands = node
    with_input = [i for i, parts in enumerate(split_operands) if max(parts) > 0]
    if not with_input:
        return {0: node}
    channels = sorted(set().union(*split_operands))

    if name == "add":
        return {j: total([parts[j] for parts in split_operands if j in parts]) for j in channels}
    if name == "mul" and len(with_input) == 1:
        (position,) = with_input
        factor = operands[1 - position]
        return {j: times(factor, part) for j, part in split_operands[position].items()}
    if name == "div" and with_input == [0]:
        return {j: ("div", part, operands[1]) for j, part in split_operands[0].items()}
    if name == "abs" and modulus:
        return {j: ("abs", part) for j, part in split_operands[0].items()}
    if name == "pow" and operands[1] == ONE:
        return split_operands[0]
    if name == "select":
        in_condition, if_true, if_false = split_operands
        if 0 in with_input:
            raise NonlinearInputError(max(in_condition))
        return {
            j: ("select", operands[0], if_true.get(j, ZERO), if_false.get(j, ZERO))
            for j in channels
        }
    raise NonlinearInputError(max(split_operands[with_input[-1]]))
