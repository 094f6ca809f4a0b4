"""Model files with a function space."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_nlrom as nlrom
import problems
from dolfinx_nlrom.models.model import fields_of, stationary_surrogate_of

COMM = MPI.COMM_WORLD


def in_small_pieces(model):
    """A copy of ``model`` whose basis is saved a few rows at a time."""
    fields = replace(fields_of(model), piece_bytes=1000)
    return nlrom.Model(stationary_surrogate_of(model).with_fields(fields))


def test_a_basis_travels_in_pieces(rich, folder):
    _, problem, model = rich
    in_small_pieces(model).save(folder / "model.nlrom")
    loaded = nlrom.load(folder / "model.nlrom", problem.V)
    in_small_pieces(loaded).save(folder / "again.nlrom")
    again = nlrom.load(folder / "again.nlrom", problems.square(10)[1])
    first, second = (m.reconstruct(m.solve([0.4, 0.9])).x.array for m in (model, again))
    np.testing.assert_allclose(first, second, atol=1e-14)
    assert nlrom.validate(problem, loaded, [0.4, 0.9]).relative_error < 1e-4


def test_saved_blocks_train_to_the_same_model(vortices, folder):
    _, problem, blocks = vortices
    blocks.save(folder / "blocks.nlrom")
    models = [
        nlrom.train(b, 8, 100) for b in (blocks, nlrom.load(folder / "blocks.nlrom", problem.V))
    ]
    first, second = (m.reconstruct(m.solve(-3)).x.array for m in models)
    np.testing.assert_allclose(first, second, atol=1e-12)


def test_another_space_is_refused(rich, folder):
    rich[2].save(path := folder / "model.nlrom")
    moved = mesh.create_unit_square(COMM, 10, 10)
    moved.geometry.x[np.isclose(moved.geometry.x[:, :2], 0.5).all(axis=1), 0] += 1e-6
    for msh, element, message in [
        (
            mesh.create_unit_square(COMM, 10, 10, diagonal=mesh.DiagonalType.left),
            ("P", 1),
            "another mesh",
        ),
        (moved, ("P", 1), "another mesh"),
        (mesh.create_unit_square(COMM, 5, 5), ("P", 2), "another mesh"),
        (rich[1].V.mesh, ("P", 1, (2,)), "another element"),
        (rich[1].V.mesh, ("DG", 1), "another element"),
    ]:
        with pytest.raises(nlrom.ModelFileError, match=message):
            nlrom.load(path, fem.functionspace(msh, element))


@pytest.mark.parametrize("element", [("P", 3), ("DG", 1), ("N1curl", 1)])
def test_other_elements_are_restored_or_refused(element, folder):
    msh, V, u, v = problems.square(4, element)
    k, x = nlrom.Parameter(msh, "k", 1, 2), ufl.SpatialCoordinate(msh)
    problem = nlrom.AffineProblem(
        (k, ufl.inner(u, v) * ufl.dx),
        ufl.inner(x if v.ufl_shape else x[0], v) * ufl.dx,
        parameters=[k],
    )
    nlrom.reduce(problem, samples=8).save(folder / "model.nlrom")
    assert nlrom.validate(problem, nlrom.load(folder / "model.nlrom", V), 2).error < 1e-12
    alone = problems.square(4, element, MPI.COMM_SELF)[1]
    if element[0] == "N1curl" and COMM.size > 1:
        with pytest.raises(nlrom.ModelFileError, match="orientation"):
            nlrom.load(folder / "model.nlrom", alone)
        return
    model, exact = nlrom.load(folder / "model.nlrom", alone), fem.Function(alone)
    exact.interpolate(lambda x: x[:2] / 2 if v.ufl_shape else x[0] / 2)
    tolerance = 0.02 if v.ufl_shape else 1e-12  # The lowest edge elements do not hold x.
    np.testing.assert_allclose(
        model.reconstruct(model.solve(2)).x.array, exact.x.array, atol=tolerance
    )


def test_a_failed_save_raises_on_every_rank(rich, folder):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        rich[2].save(folder / "absent" / "model.nlrom")


def test_a_smaller_lifting_from_saved_blocks(rich, folder):
    problem = rich[1]
    basis = nlrom.eigenbasis(problem, 9)
    nlrom.project(problem, basis).save(folder / "blocks.nlrom")
    if COMM.rank == 0:  # As on a machine that has only the file.
        nlrom.train(nlrom.load(folder / "blocks.nlrom"), 5, lifting_dim=5).save(folder / "m.nlrom")
    COMM.barrier()
    models = [
        nlrom.load(folder / "m.nlrom", problem.V),
        nlrom.train(nlrom.project(problem, basis[:5]), 5),
    ]
    first, second = (model.solve([1, 0.5]) for model in models)
    assert first.error_bound == pytest.approx(second.error_bound, 1e-8)
    assert first.outputs == pytest.approx(second.outputs)
    np.testing.assert_allclose(
        models[0].reconstruct(first).x.array, models[1].reconstruct(second).x.array, atol=1e-12
    )
