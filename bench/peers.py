"""The peers, each at the best settings that we could find for it."""

import time

import numpy as np
import scipy.sparse as sp

from fastfem.threads import thread_count


def timed(work, repeats=1):
    """Return the least time of some runs, and the last result."""
    best, result = np.inf, None
    for _ in range(repeats):
        result = None
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def ngsolve_mesh(mesh):
    import netgen.meshing
    import ngsolve

    dim = mesh.points.shape[1]
    netgen_mesh = netgen.meshing.Mesh(dim=dim)
    netgen_mesh.AddPoints(np.pad(mesh.points, ((0, 0), (0, 3 - dim))))
    region = netgen_mesh.AddRegion("all", dim=dim)
    netgen_mesh.AddElements(dim=dim, index=region, data=mesh.cells.copy(), base=0)
    ngsolve.SetNumThreads(thread_count())
    with ngsolve.TaskManager():
        return ngsolve.Mesh(netgen_mesh)


def ngsolve_forms(space, varying=False):
    """The symbolic Laplace form and the built-in one; either may be the faster."""
    import ngsolve as ng

    c = (1 + ng.x * ng.y).Compile() if varying else ng.CF(1)
    u, v = space.TnT()
    product = ng.grad(u) * ng.grad(v)
    for integrator in (
        (c * product if varying else product) * ng.dx,
        ng.BFI("laplace", dim=space.mesh.dim, coef=c),
    ):
        form = ng.BilinearForm(space, symmetric=True)
        form += integrator
        yield form


def ngsolve_assembly(mesh, order, varying):
    """Return the first and the repeated time, and the energy of the function x."""
    import ngsolve as ng

    theirs, first, again = ngsolve_mesh(mesh), [], []
    with ng.TaskManager():
        space = ng.H1(theirs, order=order)
        for _ in range(2):
            for form in ngsolve_forms(space, varying):
                first.append(timed(form.Assemble)[0])
                again.append(timed(form.Assemble, 2)[0])
        x = ng.GridFunction(space)
        x.Set(ng.x)
        return min(first), min(again), ng.InnerProduct(x.vec, (form.mat * x.vec).Evaluate())


def skfem_basis(mesh):
    import skfem

    peer = skfem.MeshQuad1(mesh.points.T.copy(), mesh.cells.T.copy())
    return skfem.Basis(peer, skfem.ElementQuad1(), intorder=2)


class Pardiso:
    """MKL's Cholesky factorisation of the upper triangle, without iterative refinement."""

    def __init__(self, matrix):
        from pypardiso import PyPardisoSolver

        self.upper = sp.csr_matrix(sp.triu(matrix))
        self.solver = PyPardisoSolver(mtype=2)
        for parameter, value in {1: 1, 2: 3, 8: 0}.items():
            self.solver.set_iparm(parameter, value)
        self.solver.set_phase(12)
        self.solver._call_pardiso(self.upper, np.zeros((matrix.shape[0], 1)))
        self.solver.set_phase(33)

    def solve(self, columns):
        return self.solver._call_pardiso(self.upper, np.asfortranarray(columns))


def superlu(matrix):
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


class Pyamg:
    """Classical multigrid under CG, with the cheapest symmetric smoothing."""

    def __init__(self, matrix):
        import pyamg

        self.hierarchy = pyamg.ruge_stuben_solver(
            sp.csr_matrix(matrix),
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
        )

    def solve(self, columns):
        solve = self.hierarchy.solve
        return np.column_stack([solve(b.copy(), tol=1e-10, accel="cg") for b in columns.T])
