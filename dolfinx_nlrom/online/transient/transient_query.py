"""A batch of trajectories: their outputs and bounds, coefficients, gradients, and a state space."""

from typing import NamedTuple

import numpy as np

from ...parameters.derivatives import derivatives
from .error_estimator import Auditor, Ledger
from .signals import InputBatch
from .stepper import Stepper, teams
from .transient_outputs import GaugeThetas, weighted
from .transient_surrogate import TransientSurrogate, TransientThetas


class TransientAnswers(NamedTuple):
    """For n queries: the ``errors`` and ``relative`` bounds (n,), and each output's ``values``
    and ``bounds`` (n, times, m)."""

    errors: np.ndarray
    relative: np.ndarray
    values: dict[str, np.ndarray]
    bounds: dict[str, np.ndarray]


def _gauge_thetas(model: TransientSurrogate, row: np.ndarray) -> dict[str, GaugeThetas]:
    names = model.blocks.box.names
    return {
        n: g.parts(g.thetas.evaluate_finite(row[None], names)[0]) for n, g in model.gauges.items()
    }


@np.errstate(all="ignore")
def answer_batch(model: TransientSurrogate, drive: InputBatch) -> TransientAnswers:
    """Make all the steps of ``drive``, and keep no state."""
    shapes = {name: (len(drive), drive.steps + 1, g.width) for name, g in model.gauges.items()}
    values, bounds = ({n: np.empty(shape) for n, shape in shapes.items()} for _ in range(2))
    errors, relative = np.empty((2, len(drive)))
    for row, group in drive.groups():
        stepper, thetas = Stepper(model, row), _gauge_thetas(model, row)
        auditor = Auditor(model, row, stepper, drive.steps, len(group))
        gauges = {name: gauge.on(stepper.change) for name, gauge in model.gauges.items()}
        for queries in teams(group):
            ledger = Ledger(auditor, len(queries))
            for stretch in stepper.stretches(drive, queries):
                if not np.isfinite(stretch.states[-1]).all():
                    raise OverflowError(
                        f"The solution overflows at {model.blocks.box.describe(row)}. Keep to the "
                        "parameter ranges, and check the units of inputs."
                    )
                # A later stretch starts where the one before has ended.
                new = slice(int(stretch.first > 0), None)
                parts = [part[new] for part in (stretch.states, *ledger.add(stretch))]
                shape, times = parts[0].shape[:2], stretch.first + len(stretch.states)
                states, *entries = (part.reshape(-1, *part.shape[2:]) for part in parts)
                place = queries, slice(times - shape[0], times)
                for name, gauge in gauges.items():
                    own = gauge.values(thetas[name], states), gauge.bounds(thetas[name], *entries)
                    for whole, part in zip((values, bounds), own):
                        whole[name][place] = part.reshape(*shape, -1).swapaxes(0, 1)
            errors[queries], relative[queries] = ledger.totals()
    return TransientAnswers(errors, relative, values, bounds)


def coefficients(model: TransientSurrogate, drive: InputBatch) -> np.ndarray:
    """The coordinates in the basis, shape (n, times, K)."""
    found = np.empty((len(drive), drive.steps + 1, model.latent_dim))
    for row, group in drive.groups():
        stepper = Stepper(model, row)
        for queries in teams(group):
            for first, _, states in stepper.stretches(drive, queries):
                own = stepper.widened(states)[..., : model.latent_dim].swapaxes(0, 1)
                found[queries, first : first + len(states)] = own
    return found


def gradients(model: TransientSurrogate, drive: InputBatch) -> dict[str, np.ndarray]:
    """Those of each output by the parameters, shape (n, times, m, S).

    The derivative of the state by each parameter takes the same steps as the state. Its load has
    the derivatives of the thetas, those of the operator and of the mass on the state itself. That
    load lies outside a shortcut, so none is taken.
    """
    model = model.without_shortcut
    box, clock, size = model.blocks.box, model.clock, model.latent_dim
    count, gauges, table = len(box.names), model.gauges, model.galerkin
    found = {n: np.empty((len(drive), drive.steps + 1, g.width, count)) for n, g in gauges.items()}
    for row, group in drive.groups() if gauges and count else ():
        stepper, thetas = Stepper(model, row), _gauge_thetas(model, row)
        slopes = model.counts.split_thetas(derivatives(model.blocks.thetas, box, row[None])[0])
        own = {name: derivatives(g.thetas, box, row[None])[0] for name, g in gauges.items()}
        by_parameter = [TransientThetas(*parts) for parts in zip(*slopes)]
        for query in group:
            start = np.zeros((count, size))
            for first, channels, states in stepper.stretches(drive, np.array([query])):
                x = states[:, 0]
                more = np.tensordot(slopes.operator, clock.mean(x) @ table.operator, 1)
                more += np.tensordot(slopes.mass, clock.rate(x) @ table.mass, 1)
                more = stepper.solve(-more.reshape(-1, size)).reshape(more.shape).swapaxes(0, 1)
                loads = np.hstack([channels @ slope.loads for slope in by_parameter])
                lifts = np.hstack([stepper.lifts(slope, channels, first) for slope in by_parameter])
                moves = stepper.march(start, loads, lifts, more)
                start = moves[-1, :, :size]
                for name, gauge in gauges.items():
                    direct = np.stack([gauge.values(gauge.parts(s), x) for s in own[name]], axis=2)
                    changes = gauge.changes(thetas[name], x, moves).mT
                    found[name][query, first : first + len(x)] = direct + changes
        for name in [name for name in found if not np.isfinite(found[name][group]).all()]:
            raise ValueError(
                f"The output {name!r} has no finite gradient at {box.describe(row)}. Keep to "
                "values where every theta is differentiable."
            )
    return found


def state_space(model: TransientSurrogate, row: np.ndarray, names: list[str]) -> list[np.ndarray]:
    """A, B, C and D from the inputs to the linear outputs called ``names``, at ``row`` (S,).

    An input u in the Dirichlet data enters with its derivative: M z' + A z = f u - N u'. The state
    z + M^-1 N u does without that.
    """
    thetas, size, gauges = model.thetas(row), model.latent_dim, _gauge_thetas(model, row)
    loads, operator, mass = model.galerkin.summed(thetas.operator, thetas.mass)
    lifts = thetas.extensions[1:]
    forcing = thetas.loads[1:] @ loads - lifts @ operator[size:]
    right = np.vstack([-operator[:size], forcing, lifts @ mass[size:]]).T
    A, B, N = np.split(np.linalg.solve(mass[:size].T, right), [size, size + len(lifts)], axis=1)
    C = np.hstack([weighted(gauges[name].linear, model.gauges[name].linear) for name in names]).T
    return [A, B - A @ N, C[:, :size], C[:, size:] @ lifts.T - C[:, :size] @ N]
