"""The pieces that every kind of file has: programs, systems, the box, and stability bounds.

A ``prefix`` is the folder of a piece's arrays in the file.
"""

import math
from dataclasses import replace

from ..online.pointwise_bound import PointwiseBound
from ..online.reduced_system import ReducedSystem
from ..online.stability_bound import StabilityBound, StabilityEvidence, StabilityKind
from ..parameters.box import Box, Constraint
from ..parameters.expressions import Program
from .archive import INTEGER, ModelFileError
from .file_contents import CheckedFile, FileContents, require

# A row of a program's code has an operation and three operands.
_CODE_COLUMNS = 4
# A longer program is refused, which limits what a damaged file can make a query cost.
_MAX_OPERATIONS = 10**5
# A stability bound with more thetas is refused, since its linear program takes their square in
# memory.
_MAX_STABILITY_THETAS = 2048


def write_program(file: FileContents, prefix: str, program: Program) -> None:
    """Add the arrays of some expressions."""
    file.arrays[f"{prefix}/code"] = program.code
    file.arrays[f"{prefix}/numbers"] = program.numbers
    file.arrays[f"{prefix}/results"] = program.results


def read_program(
    file: CheckedFile, prefix: str, parameter_count: int, length: int | None
) -> Program:
    """Read ``length`` expressions of ``parameter_count`` parameters. None allows any number."""
    code_shape = file.archive.shape(f"{prefix}/code", INTEGER)
    if math.prod(code_shape) > _CODE_COLUMNS * _MAX_OPERATIONS:
        raise ModelFileError(f"the expression {prefix} is too long or too deep: {code_shape}.")
    code = file.array(f"{prefix}/code", None, _CODE_COLUMNS, dtype=INTEGER)
    results = file.array(f"{prefix}/results", length, dtype=INTEGER)
    numbers = file.array(f"{prefix}/numbers", len(code))
    program = Program(code=code, numbers=numbers, results=results)
    require(program.is_valid(parameter_count), f"the expression {prefix}")
    return program


def write_system(file: FileContents, prefix: str, system: ReducedSystem) -> None:
    """Add the tables of a reduced system. Its owner writes its number of terms."""
    file.arrays[f"{prefix}/galerkin"] = system.galerkin
    file.arrays[f"{prefix}/factor"] = system.residual_factor
    file.arrays[f"{prefix}/defect"] = system.defects


def read_system(file: CheckedFile, prefix: str, term_count: int | None = None) -> ReducedSystem:
    """Read a reduced system.

    A primal or dual one has the header's number of terms, and is solved by least squares if the
    stability bound is an inf-sup bound. For one that is never solved, give its ``term_count``.
    """
    galerkin = file.array(f"{prefix}/galerkin", None, None)
    residual_factor = file.array(f"{prefix}/factor", len(galerkin), None)
    defects = file.array(f"{prefix}/defect", len(galerkin))
    least_squares = False
    if term_count is None:
        least_squares = file.optional_entry("inf_sup", str) is not None
        term_count = file.entry("terms", int)
    system = ReducedSystem(
        term_count=term_count,
        galerkin=galerkin,
        residual_factor=residual_factor,
        defects=defects,
        least_squares=least_squares,
    )
    smallest_count = min(term_count, system.size, system.load_count, residual_factor.shape[1])
    require(smallest_count > 0 and defects.min() >= 0, prefix)
    return system


def write_box(file: FileContents, box: Box) -> None:
    """Add the names and the ranges of the parameters, and their constraint."""
    constraint = box.constraint
    file.header["parameters"] = list(box.names)
    file.header["constraint"] = None if constraint is None else constraint.text
    file.arrays["box/lower"] = box.lower
    file.arrays["box/upper"] = box.upper
    if constraint is not None:
        write_program(file, "constraint", constraint.program)
        file.arrays["constraint/witnesses"] = constraint.feasible_points


def read_box(file: CheckedFile, min_parameters: int) -> Box:
    """Read a box of at least ``min_parameters`` parameters, with its constraint."""
    names = file.names("parameters")
    lower = file.array("box/lower", len(names))
    upper = file.array("box/upper", len(names))
    require(len(names) >= min_parameters and (lower < upper).all(), "the parameter range")
    box = Box(names, lower, upper)
    if file.header.get("constraint") is None:
        return box

    feasible_points = file.array("constraint/witnesses", None, len(names))
    constraint = Constraint(
        program=read_program(file, "constraint", len(names), length=1),
        text=file.entry("constraint", str),
        feasible_points=feasible_points,
    )
    box = replace(box, constraint=constraint)
    feasible_count = box.allows(box.rows_within(feasible_points)).sum()
    require(0 < feasible_count == len(feasible_points), "the constraint")
    return box


def write_stability(file: FileContents, prefix: str, bound: StabilityBound) -> None:
    """Add a bound of a coercivity or inf-sup constant. Each bound needs a header of its own."""
    file.header["rigorous_coercivity"] = bool(bound.rigorous)
    file.header["pointwise"] = bound.pointwise is not None
    # This one entry holds both the kind of the bound and its derivation.
    file.header["inf_sup"] = bound.derivation if bound.is_inf_sup else None
    file.header["risk"] = float(bound.risk)
    file.arrays[f"{prefix}/points"] = bound.points
    file.arrays[f"{prefix}/values"] = bound.values
    file.arrays[f"{prefix}/lower"] = bound.lower
    file.arrays[f"{prefix}/upper"] = bound.upper
    write_program(file, f"{prefix}/thetas", bound.thetas)
    write_program(file, f"{prefix}/stated", bound.stated)
    if bound.pointwise is not None:
        _write_pointwise(file, f"{prefix}/pointwise", bound.pointwise)


def read_stability(file: CheckedFile, prefix: str, parameter_count: int) -> StabilityBound:
    """Read a stability bound that is a function of ``parameter_count`` parameters."""
    points = file.array(f"{prefix}/points", None, None)
    theta_count = points.shape[1]
    require(0 < theta_count <= _MAX_STABILITY_THETAS, "the number of coercivity terms")
    thetas = read_program(file, f"{prefix}/thetas", parameter_count, theta_count)
    stated = read_program(file, f"{prefix}/stated", parameter_count, length=None)
    derivation = file.optional_entry("inf_sup", str)
    require(derivation != "", "the header's entry 'inf_sup'")
    bound = StabilityBound(
        thetas=thetas,
        stated=stated,
        points=points,
        values=file.array(f"{prefix}/values", len(points)),
        lower=file.array(f"{prefix}/lower", theta_count),
        upper=file.array(f"{prefix}/upper", theta_count),
        rests_on=StabilityEvidence.of(
            is_proved=file.entry("rigorous_coercivity", bool), is_stated=len(stated) > 0
        ),
        risk=file.fraction("risk"),
        pointwise=_read_pointwise(file, f"{prefix}/pointwise", parameter_count),
        kind=StabilityKind.COERCIVITY if derivation is None else StabilityKind.INF_SUP,
        derivation=derivation or "",
    )
    require(len(stated) <= 1, "the stated coercivity")
    return bound


def _write_pointwise(file: FileContents, prefix: str, pointwise: PointwiseBound) -> None:
    file.arrays[f"{prefix}/anchors"] = pointwise.references
    file.arrays[f"{prefix}/centres"] = pointwise.centres
    file.arrays[f"{prefix}/values"] = pointwise.values
    write_program(file, f"{prefix}/entries", pointwise.entries)


def _read_pointwise(file: CheckedFile, prefix: str, parameter_count: int) -> PointwiseBound | None:
    """Read the pointwise part of a stability bound, or return None if it has none."""
    if file.is_version_1 or not file.entry("pointwise", bool):
        return None
    references = file.array(f"{prefix}/anchors", None, None, None)
    reference_count, group_count, triangle_length = references.shape
    order = math.isqrt(2 * triangle_length)
    is_triangle = order * (order + 1) == 2 * triangle_length
    require(references.size and is_triangle, "the shape of the anchors")
    # The program gives the triangle of each group, and then the deduction.
    entry_count = group_count * triangle_length + 1
    return PointwiseBound(
        entries=read_program(file, f"{prefix}/entries", parameter_count, entry_count),
        references=references,
        centres=file.array(f"{prefix}/centres", *references.shape),
        values=file.array(f"{prefix}/values", reference_count),
    )
