"""What the file of a transient has beyond its blocks."""

import math
from typing import Any

import numpy as np

from ..online.history import History
from ..online.reduced_problem import ReducedProblem
from ..online.stability_bound import StabilityBound
from ..online.transient.clock import SCHEMES, Clock
from ..online.transient.rational_krylov import RationalKrylov
from ..online.transient.transient_outputs import TransientOutput
from ..online.transient.transient_surrogate import TermCounts, TransientSurrogate
from .parts import PROGRAM, Arrays, Source, require

_GAUGE = "linear", "norms", "roundings", "bilinear", "gains", "sizes"
_MAX_STEPS = 10**8


def encode(model: TransientSurrogate, arrays: Arrays) -> dict[str, Any]:
    """Add to ``arrays``, and return the further entries of the header."""
    for i, gauge in enumerate(model.gauges.values()):
        arrays.put(f"outputs/{i}", gauge, *_GAUGE)
        arrays.put(f"outputs/{i}/thetas", gauge.thetas, *PROGRAM)
    return {
        "time": vars(model.clock),
        "inputs": list(model.inputs),
        "mass_terms": model.counts.mass,
        "shift": float(model.shift),
        "shortcut": model.rational_krylov
        and dict(zip(RationalKrylov._fields, model.rational_krylov)),
        "definite": arrays.put_coercivity("definite", model.mass_stability),
        "unshifted": model.unshifted_stability
        and arrays.put_coercivity("unshifted", model.unshifted_stability),
        "outputs": list(model.gauges),
        "output_kinds": [_kind(gauge) for gauge in model.gauges.values()],
        "factorizations": model.factorizations,
    }


def _kind(gauge: TransientOutput) -> str:
    return "array" if gauge.is_array else "quadratic" if len(gauge.bilinear) else "linear"


def decode(source: Source) -> TransientSurrogate:
    """Read and verify the model, without its basis."""
    box, system, inputs = source.box(least=0), source.system("system"), source.names("inputs")
    boundary, mass, width = (
        source.lifts(system.size),
        source.entry("mass_terms", int),
        len(box.names),
    )
    loads = system.load_count - system.term_count * len(boundary)
    require(0 < mass < system.term_count and loads >= 0, "the number of terms")
    counts = TermCounts(system.term_count - mass, mass, 1 + len(inputs), loads, len(boundary))
    thetas = source.program("thetas", width, counts.theta_count)
    coercivity = source.coercivity("coercivity", width + 1)
    definite = _bound(source, "definite", width)
    clock, shift = _clock(source), source.entry("shift", float)
    require(0 <= shift * clock.dt < 1 and not coercivity.is_inf_sup, "the stability bound")
    names, kinds = source.names("outputs"), source.entry("output_kinds", list)
    require(len(kinds) == len(names), "the list of the outputs' kinds")
    gauges = {
        name: _gauge(source, f"outputs/{i}", kind, width, system.size, counts.extensions)
        for i, (name, kind) in enumerate(zip(names, kinds))
    }
    parts = box, thetas, system, boundary, coercivity
    return TransientSurrogate(
        ReducedProblem(*parts, {}, source.entry("interpolated", bool)),
        *(np.eye(system.size), History(), clock, inputs, counts, shift, definite, gauges),
        unshifted_stability=_bound(source, "unshifted", width)
        if source.optional("unshifted", dict)
        else None,
        rational_krylov=_shortcut(source, system.size),
        factorizations=source.optional("factorizations", int),
    )


def _bound(source: Source, name: str, width: int) -> StabilityBound:
    return Source(source.reader, source.entry(name, dict)).coercivity(name, width)


def _clock(source: Source) -> Clock:
    own = Source(source.reader, source.entry("time", dict))
    start, dt = own.entry("start", float), own.entry("dt", float)
    clock = Clock(start, dt, own.entry("steps", int), own.entry("scheme", str))
    valid = 0 < clock.steps <= _MAX_STEPS and dt > 0 and math.isfinite(start + clock.duration)
    require(valid and clock.scheme in SCHEMES, "the header's entry 'time'")
    return clock


def _shortcut(source: Source, size: int) -> RationalKrylov | None:
    if (entries := source.optional("shortcut", dict)) is None:
        return None
    own = Source(source.reader, entries)
    poles, depth = own.entry("poles", list), own.entry("depth", int)
    valid = all(type(pole) is float and 0 < pole < math.inf for pole in poles)
    require(valid and 0 < len(poles) <= 8 and 0 < depth <= size, "the shortcut")
    return RationalKrylov(tuple(poles), depth)


def _gauge(
    source: Source, prefix: str, kind: object, width: int, size: int, lifts: int
) -> TransientOutput:
    states = size + lifts
    linear = source.array(f"{prefix}/linear", None, states, None if kind == "array" else 1)
    bilinear = source.array(f"{prefix}/bilinear", None, states, states)
    gauge = TransientOutput(
        source.program(f"{prefix}/thetas", width, len(linear) + len(bilinear) + 4),
        kind == "array",
        linear,
        source.array(f"{prefix}/norms", *linear.shape[::2]),
        source.array(f"{prefix}/roundings", *linear.shape),
        bilinear,
        source.array(f"{prefix}/gains", len(bilinear), 1 + lifts),
        source.array(f"{prefix}/sizes", len(bilinear), states),
    )
    margins = gauge.norms, gauge.roundings, gauge.gains, gauge.sizes
    valid = all((part >= 0).all() for part in margins) and (linear.size or gauge.width == 1)
    require(valid and kind == _kind(gauge), prefix)
    return gauge
