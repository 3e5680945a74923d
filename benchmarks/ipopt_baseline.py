"""The paper's own method, as a peer to measure against: its penalised problems, solved by IPOPT.

It shares no code with melt_adjoint. Firedrake only assembles its matrices and finds its feet.
"""

import json
import sys
import time
from dataclasses import dataclass

import casadi
import firedrake as fd
import numpy as np
import scipy.sparse
from examples import Example, example_1, example_2
from numpy.typing import NDArray

PENALTIES = [1e-3 * 1.5**k for k in range(1, 41)]
PRICE = 1e-4
OPTIONS = {
    "print_time": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-6,
    "ipopt.jac_c_constant": "yes",
    "ipopt.jac_d_constant": "yes",
    "ipopt.hessian_constant": "yes",
}


@dataclass(frozen=True)
class Outcome:
    seconds: float
    fluxes: NDArray[np.float64]  # A row for each step, a column for each heated node, in order.


def matrix(form: fd.Form) -> scipy.sparse.csr_matrix:
    return scipy.sparse.csr_matrix(fd.assemble(form).petscmat.getValuesCSR()[::-1])


def sparse(values: scipy.sparse.spmatrix) -> casadi.DM:
    compressed = scipy.sparse.csc_matrix(values)
    compressed.eliminate_zeros()
    return casadi.DM(compressed)


def solve(example: Example, penalties: list[float] = PENALTIES) -> Outcome:
    mesh, step = example.mesh, example.step
    space = fd.FunctionSpace(mesh, "CG", 1)
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    stiffness = matrix(fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx)
    h1 = stiffness + matrix(trial * test * fd.dx)
    volumes = fd.assemble(test * fd.dx).dat.data_ro.copy()
    areas = fd.assemble(test * fd.ds(1)).dat.data_ro.copy()
    heated = fd.DirichletBC(space, 0, 1).nodes
    free = (
        np.setdiff1d(np.arange(space.dim()), fd.DirichletBC(space, 0, example.cold).nodes)
        if example.cold
        else np.arange(space.dim())
    )
    count, mass = len(free), casadi.DM(volumes[free])
    operator = sparse((scipy.sparse.diags(volumes) + step * stiffness)[free][:, free])
    heating = sparse(scipy.sparse.diags(step * areas).tocsr()[free][:, heated])

    y, xi, u = (
        casadi.MX.sym("y", count),
        casadi.MX.sym("xi", count),
        casadi.MX.sym("u", len(heated)),
    )
    gamma, eps = casadi.MX.sym("gamma"), casadi.MX.sym("eps")
    load, pull, xi_d = (casadi.MX.sym(name, count) for name in ("load", "pull", "xi_d"))
    cost = (
        casadi.dot(y, sparse(h1[free][:, free]) @ y / 2 - pull)
        + casadi.dot(mass, (xi - xi_d) ** 2) / 2
        + PRICE / 2 * casadi.dot(casadi.DM(areas[heated]), u**2)
        + gamma * casadi.dot(mass, xi * (y + eps * xi))
    )
    # Dividing by the volume of a cell keeps IPOPT's absolute tolerances from depending on the mesh.
    cell = volumes.max()
    program = {
        "x": casadi.vertcat(y, xi, u),
        "p": casadi.vertcat(gamma, eps, load, pull, xi_d),
        "f": cost / cell,
        "g": casadi.vertcat((operator @ y - mass * xi - heating @ u - load) / cell, y + eps * xi),
    }
    solver = casadi.nlpsol("penalised", "ipopt", program, OPTIONS)
    bounds = {
        "lbx": np.r_[np.full(count, -np.inf), np.zeros(count + len(heated))],
        "lbg": 0,
        "ubg": np.r_[np.zeros(count), np.full(count, np.inf)],
    }

    points = mesh.coordinates.dat.data_ro.reshape(space.dim(), -1)
    feet = np.clip(points - step * np.array(example.velocity or 0.0), 0, points.max(axis=0))
    at_feet = fd.PointEvaluator(mesh, feet)
    now, old = fd.Constant(0), fd.Function(space).assign(-1)  # old is y - xi
    desired = fd.Function(space)
    fraction = example.solid_fraction(now) * test * fd.dx(degree=31 if points.shape[1] == 1 else 7)
    guess = {"x0": np.r_[np.zeros(count), np.ones(count), np.zeros(len(heated))]}

    seconds, fluxes = 0.0, np.zeros((example.steps, len(heated)))
    for n in range(example.steps):
        now.assign(round((n + 1) * step, 12))
        data = np.r_[
            (volumes * at_feet.evaluate(old))[free],
            (h1 @ desired.interpolate(example.temperature(now)).dat.data_ro)[free],
            (fd.assemble(fraction).dat.data_ro / volumes)[free],
        ]
        start = time.perf_counter()
        for penalty in penalties:
            result = solver(p=np.r_[penalty, 1 / (1e3 + penalty**4), data], **bounds, **guess)
            guess = {"x0": result["x"], "lam_x0": result["lam_x"], "lam_g0": result["lam_g"]}
            if not solver.stats()["success"]:
                raise RuntimeError(
                    f"IPOPT failed at step {n + 1}: {solver.stats()['return_status']}"
                )
        seconds += time.perf_counter() - start
        x = result["x"].full().ravel()
        old.dat.data[free] = x[:count] - x[count : 2 * count]
        fluxes[n] = x[2 * count :][np.argsort(points[heated, -1])]
    return Outcome(seconds, fluxes)


if __name__ == "__main__":
    number, path = sys.argv[1:]
    example = {"1": example_1, "2": example_2}[number]()
    outcome = solve(example, {"paper": PENALTIES, "last": PENALTIES[-1:]}[path])
    print(json.dumps({"seconds": outcome.seconds, "fluxes": outcome.fluxes.tolist()}))
