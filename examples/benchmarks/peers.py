"""One analysis by xrda and by its peers from PyPI: time, peak memory and error.

    python -m examples.benchmarks.peers [--short]

The peers are graphite-maps (Python 3.12, scikit-sparse<0.5), iterative_ensemble_smoother and
gridpp; any not installed is skipped. Each radius is the best on a smaller case of that density.
The error is against the truth on the patterned field, and against kriging on the stationary one.
"""

import os
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

import xrda
from examples.benchmarks.synthetic import (
    ERROR,
    Case,
    exponential_case,
    kriged_increment,
    measured,
    patterned_case,
    relative_error,
)


def flattened(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (member, cell) matrix, each cell's y and x, and the observed cells."""
    values, side = case.prior.t.values, case.prior.sizes["x"]
    points = np.mgrid[:side, :side].reshape(2, -1).T * 1.0
    return values.reshape(len(values), -1), points, (case.obs.y * side + case.obs.x).to_numpy()


def ours(case: Case, radius: float | None) -> np.ndarray:
    method = xrda.LETKF(localization=radius) if radius else "enif"
    return case.prior.da.assimilate(case.obs, method, seed=0).t_increment.values


def graphite(members, shape, responses, obs, approximate: bool, operator=None) -> np.ndarray:
    """The mean increment. With no ``operator`` it is learned, by the faster of the two ways."""
    import networkx
    from graphite_maps import enif, precision_estimation

    graph = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(*shape))
    known = {"Graph_u": graph}
    if approximate:
        fit = precision_estimation.fit_precision_cholesky_approximate
        known = {"Prec_u": fit(members, graph, use_tqdm=False)}
    noise = sparse.diags_array(obs.error.to_numpy() ** -2.0, format="csc")
    peer = enif.EnIF(Prec_eps=noise, H=operator, **known)
    peer.fit(members, responses if operator is None else None, "influence-boost")
    updated = peer.transport(members, responses, obs["value"].to_numpy(), seed=0)
    return (updated - members).mean(axis=0).reshape(shape)


def graphite_maps(case: Case, radius: None, approximate: bool) -> np.ndarray:
    members, _, cells = flattened(case)
    operator = sparse.eye_array(members.shape[1], format="csr")[cells].tocsc()
    obs, shape = case.obs.rename(columns={"t": "value"}), case.prior.t.shape[1:]
    return graphite(members, shape, members[:, cells], obs, approximate, operator)


def smoother(case: Case, radius: float) -> np.ndarray:
    """The user supplies the taper; this is a Gaussian one, the cheapest to compute."""
    from iterative_ensemble_smoother import LocalizedESMDA

    members, points, cells = flattened(case)
    peer = LocalizedESMDA(np.full(len(cells), ERROR**2), case.obs.t.to_numpy(), alpha=1, seed=0)
    peer.prepare_assimilation(Y=members[:, cells].T)
    updated = np.empty(members.shape[::-1])
    for part in (slice(at, at + 1000) for at in range(0, len(points), 1000)):
        taper = np.exp(cdist(points[part], points[cells], "sqeuclidean") / (-2 * radius**2))
        updated[part] = peer.assimilate_batch(
            X=members[:, part].T, localization_callback=partial(np.multiply, taper)
        )
    return (updated.T - members).mean(axis=0).reshape(case.prior.t.shape[1:])


def gridpp_ensi(case: Case, radius: float) -> np.ndarray:
    import gridpp

    (members, points, cells), side = flattened(case), case.prior.sizes["x"]
    gridpp.set_omp_threads(os.cpu_count())
    y, x, flat = *points.T.reshape(2, side, side), np.zeros((side, side))
    grid = gridpp.Grid(y, x, flat, flat, gridpp.Cartesian)
    places = gridpp.Points(*points[cells].T, 0.0 * cells, 0.0 * cells, gridpp.Cartesian)
    background = np.moveaxis(case.prior.t.values, 0, -1)
    data = case.obs.t.to_numpy(), case.obs.error.to_numpy(), members[:, cells].T
    structure = gridpp.BarnesStructure(radius)
    updated = gridpp.optimal_interpolation_ensi(grid, background, places, *data, structure, 50)
    return (updated - background).mean(axis=2)


RUNS = {
    "xrda, default": ("xrda", ours, [None]),
    "xrda, LETKF": ("xrda", ours, [10, 14, 20, 28, 40]),
    "graphite-maps, default": ("graphite_maps", partial(graphite_maps, approximate=False), [None]),
    "graphite-maps, approximate": (
        "graphite_maps",
        partial(graphite_maps, approximate=True),
        [None],
    ),
    "iterative_ensemble_smoother": ("iterative_ensemble_smoother", smoother, [5, 10, 20, 40, 80]),
    "gridpp, EnSI": ("gridpp", gridpp_ensi, [2.5, 3.5, 5, 7, 10]),
}


def true_increment(case: Case) -> np.ndarray:
    return (case.truth.t - case.prior.t.mean("member")).transpose("y", "x").values


def compare(make: Callable[[int, int], Case], right: Callable[[Case], np.ndarray]) -> None:
    shrink, rows = 5 if "--short" in sys.argv else 1, {}
    case, small = (
        make(side // shrink, count // shrink**2) for side, count in ((300, 2000), (75, 125))
    )
    exact, rough = right(case), right(small)
    for name, (package, run, radii) in RUNS.items():
        if find_spec(package):
            radius = min(radii, key=lambda one, run=run: relative_error(run(small, one), rough))
            repeats = 5 if package in ("xrda", "iterative_ensemble_smoother") else 1
            update, seconds, memory = measured(partial(run, case, radius), repeats)
            found = {"seconds": seconds, "GB": memory, "error": relative_error(update, exact)}
            rows[name] = {"radius": radius} | found
    print(make.__name__, pd.DataFrame(rows).T.astype(float).round(3).to_string(), sep="\n")


def main() -> None:
    compare(patterned_case, true_increment)
    compare(exponential_case, kriged_increment)


if __name__ == "__main__":
    main()
