"""Bodies of affinely mapped triangles, as arguments of AffineProblem."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nlrom as nlrom
from common import condition


class Mapped:
    """``triangles`` over ``corners``, each cut into ``cuts``^2 cells and tagged by its number."""

    def __init__(self, corners, triangles, cuts):
        self.corners, self.triangles = np.array(corners, dtype=float), triangles
        lattice = [(i, j) for i in range(cuts + 1) for j in range(cuts + 1 - i)]
        place = {ij: k for k, ij in enumerate(lattice)}
        pattern = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in lattice if i + j < cuts]
        pattern += [
            [(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in lattice if i + j < cuts - 1
        ]
        pattern = np.array([[place[ij] for ij in cell] for cell in pattern])
        shares = np.array([(cuts - i - j, i, j) for i, j in lattice]) / cuts
        x = np.vstack([shares @ self.corners[list(triangle)] for triangle in triangles])
        _, first, numbers = np.unique(
            x.round(9) + 0.0, axis=0, return_index=True, return_inverse=True
        )
        cells = numbers[np.vstack([pattern + k * len(lattice) for k in range(len(triangles))])]
        keep = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        self.msh = msh = mesh.create_mesh(MPI.COMM_WORLD, cells[keep], element, x[first][keep])
        self.tags = (msh.topology.original_cell_index // len(pattern)).astype(np.int32)
        every = np.arange(len(self.tags), dtype=np.int32)
        self.dx = ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 2, every, self.tags))
        msh.topology.create_connectivity(1, 2)
        facets = mesh.exterior_facet_indices(msh.topology)
        owners = [self.tags[msh.topology.connectivity(1, 2).links(f)[0]] for f in facets]
        tags = mesh.meshtags(msh, 1, facets, np.array(owners, dtype=np.int32))
        self.ds = ufl.Measure("ds", msh, subdomain_data=tags)

    def gradients(self, moved):
        """F on each triangle, for the corners' images ``moved``."""
        moved = [ufl.as_vector(corner) for corner in moved]
        for i, j, k in self.triangles:
            edges = np.array([self.corners[j] - self.corners[i], self.corners[k] - self.corners[i]])
            images = ufl.as_tensor([moved[j] - moved[i], moved[k] - moved[i]])
            yield images.T * ufl.as_matrix(np.linalg.inv(edges.T).tolist())

    def stretch(self, F):
        normal = ufl.cofac(F) * ufl.FacetNormal(self.msh)
        return ufl.sqrt(ufl.dot(normal, normal))


def tee(stem, arm, height, top, left):
    """The corners of a T: its foot, the underside of its bar, and the top of that."""
    under = [(-stem - left, height), (-stem, height), (stem, height), (stem + arm, height)]
    return [(-stem, 0), (stem, 0), *under, *((x, y + top) for x, y in under)]


TEE = [(0, 1, 4), (0, 4, 3), (2, 3, 7), (2, 7, 6), (3, 4, 8), (3, 8, 7), (4, 5, 9), (4, 9, 8)]


def fin(cuts=21):
    """A T-shaped fin: five lengths, the conductivity of its bar, and two Robin coefficients."""
    body = Mapped(tee(0.5, 1, 2, 0.5, 1), TEE, cuts)
    ranges = dict(stem=(0.3, 0.7), arm=(0.6, 1.6), height=(1, 3), top=(0.3, 0.8), left=(0.6, 1.6))
    ranges |= dict(k=(0.5, 5), bi_stem=(0.05, 1), bi_bar=(0.05, 1))
    *lengths, k, bi_stem, bi_bar = p = [nlrom.Parameter(body.msh, n, *r) for n, r in ranges.items()]
    V = fem.functionspace(body.msh, ("Lagrange", 1))
    u, v, a = ufl.TrialFunction(V), ufl.TestFunction(V), 0
    for tag, F in enumerate(body.gradients(tee(*lengths))):
        energy = ufl.dot(ufl.inv(F).T * ufl.grad(u), ufl.inv(F).T * ufl.grad(v))
        a += (1 if tag < 2 else k) * energy * abs(ufl.det(F)) * body.dx(tag)
        if tag != 4:
            a += (bi_stem if tag < 2 else bi_bar) * u * v * body.stretch(F) * body.ds(tag)
    foot = ufl.conditional(ufl.SpatialCoordinate(body.msh)[1] < 1e-9, 2 * lengths[0], 0.0)
    return dict(a=a, L=foot * v * ufl.ds, parameters=p)


def elastic_tee(cuts=14, degree=1):
    """The T as an elastic body under its own weight and a wind, clamped at its foot."""
    body = Mapped(tee(0.5, 1, 2, 0.5, 1), TEE, cuts)
    ranges = dict(arm=(0.7, 1.4), height=(1.5, 2.5), top=(0.4, 0.7), wind=(-1, 1))
    arm, height, top, wind = p = [nlrom.Parameter(body.msh, n, *r) for n, r in ranges.items()]
    V = fem.functionspace(body.msh, ("Lagrange", degree, (2,)))
    u, v, a, L = ufl.TrialFunction(V), ufl.TestFunction(V), 0, 0
    for tag, F in enumerate(body.gradients(tee(0.5, arm, height, top, 1))):
        e_u, e_v = (ufl.sym(ufl.grad(w) * ufl.inv(F)) for w in (u, v))
        a += (ufl.inner(e_u, e_v) + 0.75 * ufl.tr(e_u) * ufl.tr(e_v)) * ufl.det(F) * body.dx(tag)
        L += (wind * v[0] - v[1]) * ufl.det(F) * body.dx(tag)
    return dict(a=a, L=L, bcs=[condition(V, [0, 0], lambda x: np.isclose(x[1], 0))], parameters=p)
