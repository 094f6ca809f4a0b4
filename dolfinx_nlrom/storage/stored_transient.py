"""The model of a transient in a file."""

import math
from dataclasses import replace

from ..online.reduced_problem import ReducedProblem
from ..online.reduced_system import ReducedSystem
from ..online.stability_bound import StabilityBound
from ..online.transient.clock import SCHEMES, Clock
from ..online.transient.rational_krylov import RationalKrylov
from ..online.transient.term_tables import TermCounts
from ..online.transient.transient_surrogate import TransientSurrogate
from .file_contents import CheckedFile, FileContents, require
from .stored_outputs import OutputOwner, read_outputs, write_outputs
from .stored_parts import read_box, read_program, read_stability, read_system, write_stability
from .stored_problem import read_extension_norms, write_problem

# More time steps are refused, since a query allocates its outputs for all of them.
_MAX_TIME_STEPS = 10**8
# More poles of the rational Krylov subspace are refused, since a query holds a factor for each.
_MAX_POLES = 8


def write_transient(file: FileContents, surrogate: TransientSurrogate) -> None:
    """Add the model of a transient."""
    # In the file, a transient's outputs come after the rest of its problem.
    write_problem(file, replace(surrogate.blocks, outputs={}))
    write_outputs(file, surrogate.outputs)
    _write_clock(file, surrogate.clock)
    file.header["inputs"] = list(surrogate.inputs)
    file.header["mass_terms"] = surrogate.counts.mass
    file.header["shift"] = float(surrogate.shift)
    _write_rational_krylov(file, surrogate.rational_krylov)
    write_stability(file.section("definite"), "definite", surrogate.mass_stability)
    _write_unshifted_stability(file, surrogate.unshifted_stability)
    file.header["factorizations"] = surrogate.factorizations


def read_transient(file: CheckedFile) -> TransientSurrogate:
    """Read the model of a transient, which may have no parameters."""
    box = read_box(file, min_parameters=0)
    parameter_count = len(box.names)
    system = read_system(file, "system")
    inputs = file.names("inputs")
    extension_norms = read_extension_norms(file, system.size)
    counts = _read_counts(file, system, len(inputs), len(extension_norms))
    thetas = read_program(file, "thetas", parameter_count, counts.theta_count)

    # The coercivity bound takes the shift as one more parameter.
    stability = read_stability(file, "coercivity", parameter_count + 1)
    mass_stability = read_stability(file.section("definite"), "definite", parameter_count)
    clock = _read_clock(file)
    shift = file.entry("shift", float)
    require(0 <= shift * clock.dt < 1 and not stability.is_inf_sup, "the stability bound")

    owner = OutputOwner(parameter_count, system, counts.extensions)
    blocks = ReducedProblem(
        box=box,
        thetas=thetas,
        system=system,
        extension_norms=extension_norms,
        stability=stability,
        outputs=read_outputs(file, owner, is_transient=True),
        interpolated=file.entry("interpolated", bool),
        probe_risk=file.optional_fraction("probe_risk"),
    )
    return TransientSurrogate.of(
        blocks,
        clock=clock,
        inputs=inputs,
        counts=counts,
        shift=shift,
        mass_stability=mass_stability,
        unshifted_stability=_read_unshifted_stability(file, parameter_count),
        rational_krylov=_read_rational_krylov(file, system.size),
        factorizations=file.optional_entry("factorizations", int),
    )


def _read_counts(
    file: CheckedFile, system: ReducedSystem, input_count: int, extension_count: int
) -> TermCounts:
    """Read the number of the mass's terms, and derive the other counts from the ``system``."""
    mass_count = file.entry("mass_terms", int)
    # Beside the problem's own loads, the system has one for each term on each extension.
    load_count = system.load_count - system.term_count * extension_count
    require(0 < mass_count < system.term_count and load_count >= 0, "the number of terms")
    return TermCounts(
        operator=system.term_count - mass_count,
        mass=mass_count,
        channels=1 + input_count,
        loads=load_count,
        extensions=extension_count,
    )


def _write_clock(file: FileContents, clock: Clock) -> None:
    file.header["time"] = {
        "start": clock.start,
        "dt": clock.dt,
        "steps": clock.steps,
        "scheme": clock.scheme,
    }


def _read_clock(file: CheckedFile) -> Clock:
    """Read the time steps, which must be of a known scheme and end at a finite time."""
    section = file.section("time")
    clock = Clock(
        start=section.entry("start", float),
        dt=section.entry("dt", float),
        steps=section.entry("steps", int),
        scheme=section.entry("scheme", str),
    )
    has_steps = 0 < clock.steps <= _MAX_TIME_STEPS and clock.dt > 0
    is_valid = has_steps and math.isfinite(clock.start + clock.duration) and clock.scheme in SCHEMES
    require(is_valid, "the header's entry 'time'")
    return clock


def _write_rational_krylov(file: FileContents, krylov: RationalKrylov | None) -> None:
    if krylov is None:
        file.header["shortcut"] = None
    else:
        file.header["shortcut"] = {"poles": list(krylov.poles), "depth": krylov.depth}


def _read_rational_krylov(file: CheckedFile, basis_size: int) -> RationalKrylov | None:
    if file.header.get("shortcut") is None:
        return None
    section = file.section("shortcut")
    poles = section.entry("poles", list)
    depth = section.entry("depth", int)
    are_positive = all(type(pole) is float and 0 < pole < math.inf for pole in poles)
    is_valid = are_positive and 0 < len(poles) <= _MAX_POLES and 0 < depth <= basis_size
    require(is_valid, "the shortcut")
    return RationalKrylov(poles=tuple(poles), depth=depth)


def _write_unshifted_stability(file: FileContents, bound: StabilityBound | None) -> None:
    if bound is None:
        file.header["unshifted"] = None
    else:
        write_stability(file.section("unshifted"), "unshifted", bound)


def _read_unshifted_stability(file: CheckedFile, parameter_count: int) -> StabilityBound | None:
    if not file.optional_entry("unshifted", dict):
        return None
    return read_stability(file.section("unshifted"), "unshifted", parameter_count)
