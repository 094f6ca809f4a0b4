"""The reduced problem in a file. It is all of a file of `Blocks`, and the start of any other."""

from ..kernels.residuals import INTERPOLATION_ERROR_COUNT
from ..online.extension_norms import ExtensionNorms
from ..online.reduced_problem import IMAGINARY_SUFFIX, ReducedProblem
from .file_contents import CheckedFile, FileContents, require
from .stored_outputs import OutputOwner, read_outputs, write_outputs
from .stored_parts import (
    read_box,
    read_program,
    read_stability,
    read_system,
    write_box,
    write_program,
    write_stability,
    write_system,
)


def write_problem(file: FileContents, blocks: ReducedProblem) -> None:
    """Add ``blocks``, without their basis."""
    extension_norms = blocks.extension_norms
    file.arrays["boundary"] = extension_norms.coordinates
    write_box(file, blocks.box)
    write_program(file, "thetas", blocks.thetas)
    write_system(file, "system", blocks.system)
    file.arrays["lifts/extensions"] = extension_norms.outer_factor
    file.arrays["lifts/signs"] = extension_norms.signs
    file.arrays["lifts/inner_defects"] = extension_norms.inner_defects
    file.arrays["lifts/outer_defects"] = extension_norms.outer_defects
    write_outputs(file, blocks.outputs)
    file.header["terms"] = blocks.system.term_count
    file.header["interpolated"] = blocks.interpolated
    file.header["complex"] = blocks.is_complex
    write_stability(file, "coercivity", blocks.stability)
    file.header["distortion"] = float(extension_norms.distortion)
    file.header["probe_risk"] = float(blocks.probe_risk)


def read_stationary_problem(file: CheckedFile) -> ReducedProblem:
    """Read a stationary problem. That of a transient has other shapes: see `read_transient`."""
    box = read_box(file, min_parameters=1)
    parameter_count = len(box.names)
    system = read_system(file, "system")
    extension_norms = read_extension_norms(file, system.size)
    stability = read_stability(file, "coercivity", parameter_count)
    owner = OutputOwner(parameter_count, system, len(extension_norms))
    outputs = read_outputs(file, owner, is_transient=False)
    theta_count = system.theta_count + len(extension_norms) + INTERPOLATION_ERROR_COUNT
    blocks = ReducedProblem(
        box=box,
        thetas=read_program(file, "thetas", parameter_count, theta_count),
        system=system,
        extension_norms=extension_norms,
        stability=stability,
        outputs=outputs,
        interpolated=file.entry("interpolated", bool),
        is_complex=bool(file.optional_entry("complex", bool)),
        probe_risk=file.optional_fraction("probe_risk"),
    )
    for name in filter(blocks.is_complex_output, outputs):
        real, imaginary = outputs[name], outputs[name + IMAGINARY_SUFFIX]
        require(real.value_shape == imaginary.value_shape, f"the imaginary part of {name!r}")
    return blocks


def read_extension_norms(file: CheckedFile, basis_size: int) -> ExtensionNorms:
    """Read the norms of the Dirichlet extensions. Version 1 has their coordinates alone."""
    coordinates = file.array("boundary", None, None)
    require(coordinates.shape[1] >= basis_size, "the shape of boundary")
    if file.is_version_1:
        return ExtensionNorms.exact(coordinates)
    count = len(coordinates)
    inner_defects = file.array("lifts/inner_defects", count)
    outer_defects = file.array("lifts/outer_defects", count)
    require((inner_defects >= 0).all() and (outer_defects >= 0).all(), "a defect of the lifts")
    signs = file.array("lifts/signs", count)
    require((abs(signs) == 1).all(), "a sign of the lifts")
    return ExtensionNorms(
        coordinates=coordinates,
        outer_factor=file.array("lifts/extensions", count, count),
        signs=signs,
        inner_defects=inner_defects,
        outer_defects=outer_defects,
        distortion=file.fraction("distortion"),
    )
