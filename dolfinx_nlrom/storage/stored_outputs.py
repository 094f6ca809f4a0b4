"""The outputs in a file. The header has their names and kinds, and output N is under outputs/N/."""

from collections.abc import Mapping
from typing import NamedTuple, get_args

import numpy as np

from ..online.outputs import LinearOutput, OutputKind, QuadraticOutput, ReducedOutput, SensorArray
from ..online.reduced_system import ReducedSystem
from ..online.transient.transient_outputs import SCALAR_THETAS, TransientOutput
from ..parameters.expressions import ZERO, Program
from .archive import INTEGER
from .file_contents import CheckedFile, FileContents, require
from .stored_parts import read_program, read_system, write_program, write_system

# After those of its system, a stationary output has thetas for its value on the extensions, and for
# two interpolation errors.
_TRAILING_THETAS = 3


class OutputOwner(NamedTuple):
    """What the shapes of an output's arrays are held against: the sizes of its problem."""

    parameter_count: int
    system: ReducedSystem
    extension_count: int


def write_outputs(file: FileContents, outputs: Mapping[str, ReducedOutput]) -> None:
    """Add the ``outputs`` of a stationary or a transient problem."""
    file.header["outputs"] = list(outputs)
    file.header["output_kinds"] = [output.kind for output in outputs.values()]
    for index, output in enumerate(outputs.values()):
        prefix = f"outputs/{index}"
        match output:
            case LinearOutput():
                _write_linear(file, prefix, output)
            case QuadraticOutput():
                _write_quadratic(file, prefix, output)
            case SensorArray():
                _write_sensors(file, prefix, output)
            case TransientOutput():
                _write_transient(file, prefix, output)
            case _:
                raise NotImplementedError(f"A file has no place for a {type(output).__name__}.")


def read_outputs(
    file: CheckedFile, owner: OutputOwner, *, is_transient: bool
) -> dict[str, ReducedOutput]:
    """Read all outputs by name. In a file of version 1 they are all linear."""
    names = file.names("outputs")
    if file.is_version_1 and not is_transient:
        kinds = ["linear"] * len(names)
    else:
        kinds = file.entry("output_kinds", list)
    require(len(kinds) == len(names), "the list of the outputs' kinds")

    stationary_readers = {
        "linear": _read_linear,
        "quadratic": _read_quadratic,
        "array": _read_sensors,
    }
    outputs: dict[str, ReducedOutput] = {}
    for index, (name, kind) in enumerate(zip(names, kinds)):
        prefix = f"outputs/{index}"
        if is_transient:
            outputs[name] = _read_transient(file, prefix, owner, kind)
        else:
            require(kind in get_args(OutputKind), "the kind of an output")
            outputs[name] = stationary_readers[kind](file, prefix, owner)
    return outputs


def _write_linear(file: FileContents, prefix: str, output: LinearOutput) -> None:
    write_program(file, f"{prefix}/thetas", output.thetas)
    file.arrays[f"{prefix}/functional"] = output.functional
    file.arrays[f"{prefix}/coupling"] = output.coupling
    write_program(file, f"{prefix}/offset_defect", output.offset_defect)
    write_system(file, f"{prefix}/dual", output.dual)


def _read_linear(file: CheckedFile, prefix: str, owner: OutputOwner) -> LinearOutput:
    """Read a linear output. Version 1 has no offset defect, which is then zero."""
    thetas = read_program(file, f"{prefix}/thetas", owner.parameter_count, length=None)
    dual = read_system(file, f"{prefix}/dual")
    theta_count = dual.term_count + dual.load_count + _TRAILING_THETAS
    require(len(thetas) == theta_count, f"the expression {prefix}/thetas")
    functional = file.array(f"{prefix}/functional", dual.load_count, owner.system.size)
    coupling = file.array(f"{prefix}/coupling", len(owner.system.defects), dual.size)
    if file.is_version_1:
        defect = Program.of([ZERO])
    else:
        defect = read_program(file, f"{prefix}/offset_defect", owner.parameter_count, length=1)
    return LinearOutput(
        thetas=thetas, dual=dual, functional=functional, coupling=coupling, offset_defect=defect
    )


def _write_quadratic(file: FileContents, prefix: str, output: QuadraticOutput) -> None:
    write_program(file, f"{prefix}/thetas", output.thetas)
    write_program(file, f"{prefix}/margins", output.margins)
    file.arrays[f"{prefix}/terms"] = np.array([output.derivative.term_count])
    write_system(file, f"{prefix}/form", output.derivative)


def _read_quadratic(file: CheckedFile, prefix: str, owner: OutputOwner) -> QuadraticOutput:
    thetas = read_program(file, f"{prefix}/thetas", owner.parameter_count, length=None)
    term_count = int(file.array(f"{prefix}/terms", 1, dtype=INTEGER)[0])
    derivative = read_system(file, f"{prefix}/form", term_count)
    theta_count = term_count + derivative.load_count + _TRAILING_THETAS
    require(derivative.size == owner.system.size and len(thetas) == theta_count, prefix)
    margins = read_program(file, f"{prefix}/margins", owner.parameter_count, length=2)
    return QuadraticOutput(thetas=thetas, derivative=derivative, margins=margins)


def _write_sensors(file: FileContents, prefix: str, output: SensorArray) -> None:
    write_program(file, f"{prefix}/thetas", output.thetas)
    file.arrays[f"{prefix}/functional"] = output.functional
    file.arrays[f"{prefix}/on_lifts"] = output.on_extensions
    file.arrays[f"{prefix}/gains"] = output.gains


def _read_sensors(file: CheckedFile, prefix: str, owner: OutputOwner) -> SensorArray:
    thetas = read_program(file, f"{prefix}/thetas", owner.parameter_count, length=None)
    term_count = len(thetas) - owner.extension_count
    functional = file.array(f"{prefix}/functional", term_count, owner.system.size, None)
    sensor_count = functional.shape[2]
    gains = file.array(f"{prefix}/gains", term_count, 2 + owner.extension_count, sensor_count)
    require(gains.size and gains.min() >= 0, prefix)
    extensions = file.array(f"{prefix}/on_lifts", term_count, owner.extension_count, sensor_count)
    return SensorArray(thetas=thetas, functional=functional, on_extensions=extensions, gains=gains)


def _write_transient(file: FileContents, prefix: str, output: TransientOutput) -> None:
    file.arrays[f"{prefix}/linear"] = output.linear
    file.arrays[f"{prefix}/norms"] = output.dual_norms
    file.arrays[f"{prefix}/roundings"] = output.linear_roundings
    file.arrays[f"{prefix}/bilinear"] = output.bilinear
    file.arrays[f"{prefix}/gains"] = output.bilinear_norms
    file.arrays[f"{prefix}/sizes"] = output.bilinear_roundings
    write_program(file, f"{prefix}/thetas", output.thetas)


def _read_transient(
    file: CheckedFile, prefix: str, owner: OutputOwner, kind: object
) -> TransientOutput:
    """Read an output of a transient, which must be of the ``kind`` that the header gives."""
    is_array = kind == "array"
    state_size = owner.system.size + owner.extension_count
    linear = file.array(f"{prefix}/linear", None, state_size, None if is_array else 1)
    bilinear = file.array(f"{prefix}/bilinear", None, state_size, state_size)
    value_count = linear.shape[2]
    theta_count = len(linear) + len(bilinear) + SCALAR_THETAS
    output = TransientOutput(
        thetas=read_program(file, f"{prefix}/thetas", owner.parameter_count, theta_count),
        has_sensor_axis=is_array,
        linear=linear,
        dual_norms=file.array(f"{prefix}/norms", len(linear), value_count),
        linear_roundings=file.array(f"{prefix}/roundings", *linear.shape),
        bilinear=bilinear,
        bilinear_norms=file.array(f"{prefix}/gains", len(bilinear), 1 + owner.extension_count),
        bilinear_roundings=file.array(f"{prefix}/sizes", len(bilinear), state_size),
    )
    bounds = (
        output.dual_norms,
        output.linear_roundings,
        output.bilinear_norms,
        output.bilinear_roundings,
    )
    require(all((bound >= 0).all() for bound in bounds) and kind == output.kind, prefix)
    # An empty array takes no bytes, so it must not be what declares many sensors.
    require(linear.size or value_count == 1, prefix)
    return output
