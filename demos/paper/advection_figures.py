"""Every figure of the paper's advection-diffusion study. docs/paper.md discusses them."""

import itertools

from mpi4py import MPI  # noqa: F401 (It has to be loaded before DOLFINx.)

import numpy as np
from dolfinx import fem

import dolfinx_nlrom as nlrom
from advection_diffusion import SAMPLES, TEST_VALUES, definition
from sweeps import cached_blocks, chart, train_quietly
from tools import options, say


def analytic_modes(V, count):
    """The Laplacian's lowest eigenfunctions. The family as printed in the paper skips modes."""
    orders = sorted(
        itertools.product(range(count), np.arange(count) + 0.5), key=lambda o: np.hypot(*o)
    )
    modes = [fem.Function(V) for _ in range(count)]
    for mode, (k, j) in zip(modes, orders):
        mode.interpolate(
            lambda x, k=k, j=j: (
                np.cos(k * np.pi * (x[0] + 1) / 2) * np.sin(j * np.pi * (x[1] + 1) / 2)
            )
        )
    return modes


def main(output, cells=200, scale=1.0):
    """``scale`` shrinks the dimensions and the number of samples, for a quick run."""
    output = output / "paper"
    (output / "cache").mkdir(parents=True, exist_ok=True)
    problem, samples = nlrom.AffineProblem(**definition(cells)), SAMPLES[:: round(1 / scale)]
    shown = TEST_VALUES[::2]

    def sizes(*published):
        return [round(scale * size) for size in published]

    def errors(blocks, latent_dim, lifting_dim, **choices):
        model = train_quietly(blocks, latent_dim, samples, lifting_dim=lifting_dim, **choices)
        if not model.history.converged:
            say(f"Training stalled: {latent_dim} / {lifting_dim} {choices}")
        return nlrom.validate(problem, model, TEST_VALUES).relative_error

    titles = [f"mu = {mu:g}" for mu in shown]
    nlrom.plot.fields(problem.solve(shown), output / "advection_solutions.png", titles=titles)
    analytic = nlrom.function_basis(problem, analytic_modes(problem.V, 10))
    nlrom.plot.modes(analytic, output / "advection_modes_analytic.png")
    latent, lifting, wide, largest = sizes(16, 500, 32, 512)
    spectral = cached_blocks(
        problem,
        output / "cache" / f"spectral-{cells}-{largest}.nlrom",
        lambda: nlrom.eigenbasis(problem, largest),
        output / "advection_modes_computed.png",
        10,
    )
    models = {
        "linear": nlrom.train(spectral, latent, lifting_dim=latent),
        "manifold": train_quietly(spectral, latent, samples, lifting_dim=lifting),
    }
    nlrom.plot.error_maps(problem, models, shown, output / "advection_error_maps.png")

    latents, liftings = sizes(12, 16, 20, 24), sizes(100, 200, 300, 400, 500)
    mean = {(n, m): errors(spectral, n, m).mean() for n in latents for m in liftings}
    linear = {n: errors(spectral, n, n).mean() for n in latents + liftings}
    by_latent = {f"lifting {m}": {n: mean[n, m] for n in latents} for m in liftings}
    by_lifting = {f"latent {n}": {m: mean[n, m] for m in liftings} for n in latents}
    chart(
        output / "advection_dimensions.png",
        "mean relative error",
        ("latent dimension", {"linear": {n: linear[n] for n in latents}} | by_latent),
        ("lifting dimension", {"linear": {m: linear[m] for m in liftings}} | by_lifting),
    )

    # From the default start the first iterate is final already, so this needs the paper's.
    by_tolerance = {
        f"lifting {m}": {
            tol: errors(spectral, wide, m, tol=tol, start="zero").mean()
            for tol in (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
        }
        for m in sizes(128, 256, 512)
    }
    chart(
        output / "advection_tolerance.png",
        "mean relative error",
        ("training tolerance", by_tolerance),
    )

    pod = cached_blocks(
        problem,
        output / "cache" / f"pod-{cells}.nlrom",
        lambda: nlrom.pod_basis(problem, SAMPLES[::10], 30, rtol=0),
        output / "pod_modes.png",
        10,
    )
    latents, liftings = range(1, 10 if scale == 1 else 5), (10, 15, 20, 25, 30)
    pairs = {*itertools.product(latents, liftings[::2]), *itertools.product((2, 3, 4), liftings)}
    worst = {
        pair: errors(pod, *pair).max()
        for pair in sorted(pairs | {(n, n) for n in [*latents, *liftings]})
    }
    curves = {f"lifting {m}": {n: worst[n, m] for n in latents} for m in liftings[::2]}
    curves = {"linear": {n: worst[n, n] for n in latents}} | curves
    chart(output / "pod_latent.png", "largest relative error", ("latent dimension", curves))
    curves = {f"latent {n}": {m: worst[n, m] for m in liftings} for n in (2, 3, 4)}
    curves = {"linear": {m: worst[m, m] for m in liftings}} | curves
    chart(output / "pod_lifting.png", "largest relative error", ("lifting dimension", curves))

    model = nlrom.reduce(problem, 1e-6)
    say("\nreduce(rtol=1e-6)", model, nlrom.validate(problem, model, TEST_VALUES))
    return mean, linear, by_tolerance, worst


if __name__ == "__main__":
    main(**options(__doc__, cells=200, scale=1.0))
