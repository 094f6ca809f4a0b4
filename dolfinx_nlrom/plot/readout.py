"""The explorer's numbers: the error bound and the outputs of a solution, as lines of text."""

import numpy as np

from ..models.solution import Solution
from ..models.transient_solution import TransientSolution

# So many outputs are listed. Up to half as many are set apart by blank lines.
_MAX_OUTPUTS = 12
# A value of so many characters leaves room for its bound on the same line.
_SHORT_VALUE = 15


def readout_lines(solution: Solution | TransientSolution, step: int | None = None) -> list[str]:
    """Describe the answer to one query. For a transient, the outputs are those at ``step``."""
    lines = [
        f"Relative error <= {solution.relative_error_bound:.1e}",
        "certified" if solution.certified else "not certified",
    ]
    has_room_to_spare = len(solution.outputs) <= _MAX_OUTPUTS // 2
    for name, value in list(solution.outputs.items())[:_MAX_OUTPUTS]:
        bound = solution.output_bounds[name]
        if step is not None:
            value = np.asarray(value)[step]
            bound = np.asarray(bound)[step]
        if has_room_to_spare:
            lines.append("")
        lines += _output_lines(name, value, bound)
    if len(solution.outputs) > _MAX_OUTPUTS:
        lines.append("...")
    return lines


def _output_lines(name: str, value: complex | np.ndarray, bound: float | np.ndarray) -> list[str]:
    """Give one output with its bound, or the range of some sensors with their worst bound."""
    if np.ndim(value):
        if np.iscomplexobj(value):
            name = f"|{name}|"
            value = np.abs(value)
        heading = f"{name} ({np.size(value)})"
        value_text = f"{np.min(value):.4g} to {np.max(value):.4g}"
    else:
        heading = name
        value_text = f"{value:.4g}" if np.iscomplexobj(value) else f"{value:.6g}"
    bound_text = f"\u00b1 {np.max(bound):.1e}"
    if len(value_text) <= _SHORT_VALUE:
        return [heading, f"  {value_text} {bound_text}"]
    return [heading, f"  {value_text}", f"  {bound_text}"]
