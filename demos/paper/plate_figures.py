"""Every figure of the paper's study of the compressed plate. docs/paper.md discusses them."""

import numpy as np

import dolfinx_nlrom as nlrom
from compressed_plate import (
    LATENT_DIM,
    NEARLY_INCOMPRESSIBLE,
    compare,
    create_models,
    create_problem,
    definition,
    try_reduce,
)
from sweeps import cached_blocks, train_quietly
from tools import options, say


def difference(first, second):
    result = first.copy()
    result.x.array[:] -= second.x.array
    return result


def main(output, coarsening=1.0, lifting_dim=256, samples=1024):
    output = output / "paper"
    (output / "cache").mkdir(parents=True, exist_ok=True)
    problem, reference = create_problem(definition(coarsening))
    samples, shown = np.linspace(-1, 0.48, samples), [-1, -0.5, 0]
    say(problem)

    solutions, titles = (
        [*problem.solve(shown), reference],
        [f"mu = {mu:g}" for mu in [*shown, NEARLY_INCOMPRESSIBLE]],
    )
    nlrom.plot.fields(solutions, output / "plate_solutions.png", titles=titles, shared_scale=True)
    perturbations = [difference(u, reference) for u in solutions]
    nlrom.plot.fields(
        perturbations, output / "plate_perturbations.png", titles=titles, shared_scale=True
    )

    blocks = cached_blocks(
        problem,
        output / "cache" / f"plate-{coarsening:g}-{lifting_dim}.nlrom",
        lambda: nlrom.eigenbasis(problem, lifting_dim),
        output / "plate_modes.png",
        5,
    )
    from_zero = train_quietly(blocks, LATENT_DIM, samples, tol=1e-3, weighting="none", start="zero")
    history = from_zero.history
    say(f"From X = 0: {len(history)} iterations, least change {history.change.min():.1e}")
    nlrom.plot.history(from_zero, output / "plate_history.png")

    models = create_models(problem, blocks, samples)
    compare(problem, models)
    values = np.concatenate([np.linspace(-1, 0.3, 27), np.linspace(0.32, 0.48, 9)])
    checks = {name: nlrom.validate(problem, model, values) for name, model in models.items()}
    nlrom.plot.error_curves(checks, output / "plate_errors.png")

    exact = solutions[0]
    errors = [difference(exact, model.reconstruct(model.solve(-1))) for model in models.values()]
    titles = ["solution", *(f"error\n{name}" for name in models)]
    nlrom.plot.fields([exact, *errors], output / "plate_error_fields.png", titles=titles)
    try_reduce(problem)
    return checks


if __name__ == "__main__":
    main(**options(__doc__, coarsening=1.0, lifting_dim=256, samples=1024))
