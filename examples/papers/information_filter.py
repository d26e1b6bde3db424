"""Lunde, An ensemble information filter: sections 5.1 to 6.3.

    python -m examples.papers.information_filter [--short]

Each section prints its numbers and whether the paper's claim held, and draws one figure.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import xrda
from examples.benchmarks.synthetic import relative_error
from xrda.models import HeatEquation, Lorenz96, kullback_leibler

PAPER = xrda.EnIF(shrinkage=0)  # maximum likelihood on the graph, with no parametric target
PURE = xrda.EnIF(hybrid=0)  # the filter alone, with its shrinkage chosen
TURNED = xrda.Exponential(3 * 0.12, variance=1.0, anisotropy=4.0, angle=22.5)


def on_a_line(values: np.ndarray, step: float = 1.0) -> xr.Dataset:
    return xr.Dataset({"u": (("x", "member"), values)}, {"x": step * np.arange(len(values))})


def autoregressive(phi: float, size: int, variance: float) -> np.ndarray:
    return variance * phi ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def draws(covariance: np.ndarray, members: int, seed: int) -> np.ndarray:
    noise = np.random.default_rng(seed).standard_normal((len(covariance), members))
    return np.linalg.cholesky(covariance) @ noise


def ornstein_uhlenbeck(steps: int, members: int, seed: int = 0):
    """The exact covariance, Euler's, members from Euler's, and the filter's estimate."""
    step = 10 / steps
    exact = autoregressive(np.exp(-step), steps, 0.5)
    euler = autoregressive(1 - step, steps, 1 / (2 - step))
    values = draws(euler, members, steps + 1000 * seed)
    fitted = on_a_line(values, step).da.precision_graph("lattice").da.sparse_precision(shrinkage=0)
    return exact, euler, values, np.linalg.inv(fitted.precision.toarray())


def resolution(short: bool, figure) -> tuple[str, bool]:
    rows = {}
    for steps in (10, 25, 50, 100, 200, 400)[: 4 if short else None]:
        exact, euler, values, enif = ornstein_uhlenbeck(steps, 1000)
        models = {"Euler": euler, "EnIF": enif, "sample": np.cov(values)}
        rows[steps] = {k: kullback_leibler(one, exact) / steps for k, one in models.items()}
    table = pd.DataFrame(rows).T
    table.plot(
        ax=figure.subplots(), logy=True, marker="o", xlabel="steps", ylabel="KL per variable"
    )
    converges = table.EnIF.iloc[-1] < table.EnIF.iloc[0] / 10
    return table.round(4).to_string(), converges and table["sample"].idxmin() < table.index[-1]


def dependence(short: bool, figure) -> tuple[str, bool]:
    obs, rows = pd.DataFrame({"x": [99.0], "u": 20.0, "error": 1.0}), {}
    for ax, phi in zip(figure.subplots(1, 4, sharey=True), (0, 0.5, 0.9, 0.95), strict=True):
        covariance, errors = autoregressive(phi, 100, 1 / (1 - phi**2)), []
        for seed in range(2 if short else 20):
            prior = on_a_line(draws(covariance, 50, seed))
            exact = covariance[-1] / (covariance[-1, -1] + 1) * (20 - float(prior.u[-1].mean()))
            found = {
                "EnIF": prior.da.precision_graph("lattice").da.assimilate(obs, PAPER, seed=seed),
                "ES": prior.da.assimilate(obs, "enkf", seed=seed),
            }
            errors.append(
                {k: relative_error(v.u_increment.values, exact) for k, v in found.items()}
            )
        rows[phi] = pd.DataFrame(errors).mean()
        lines = {name: one.u_increment.values for name, one in found.items()} | {"exact": exact}
        pd.DataFrame(lines).plot(ax=ax, title=f"phi = {phi}", ylabel="mean update")
    table = pd.DataFrame(rows).T
    return f"Relative error of the update\n{table.round(2)}", bool((table.EnIF < table.ES).all())


def localisation(short: bool, figure) -> tuple[str, bool]:
    steps = 100 if short else 400
    exact, _, values, enif = ornstein_uhlenbeck(steps, 1000)
    squares = (np.subtract.outer(np.arange(steps), np.arange(steps)) * 10 / steps) ** 2
    rates, sample = np.geomspace(np.exp(-10), 1e5, 30), np.cov(values)
    tapered = [kullback_leibler(sample * np.exp(-c * squares), exact) / steps for c in rates]
    ours, ax = kullback_leibler(enif, exact) / steps, figure.subplots()
    ax.loglog(rates, tapered, label="localised ES")
    ax.axhline(ours, color="C1", label="EnIF")
    ax.set(xlabel="c in the taper exp(-c d²)", ylabel="KL per variable")
    ax.legend()
    return f"KL per variable: EnIF {ours:.4f}, best taper {min(tapered):.4f}", ours < min(tapered)


def order_losses(members: int, highest: int, seed: int = 0) -> tuple[pd.DataFrame, int]:
    """The loss of each Markov order on the members and on new ones, and the order chosen."""
    model, rng = Lorenz96(step=0.01), np.random.default_rng([seed, members])
    start = xr.zeros_like(model.initial_state())

    def loss(precision: np.ndarray, anomalies: np.ndarray) -> float:
        misfit = np.sum(anomalies @ precision * anomalies) / len(anomalies)
        return (misfit - np.linalg.slogdet(precision)[1]) / 2

    train, test = (model(start.da.sample(0.01, members=members, seed=rng), 0, 4) for _ in "ab")
    mean, losses = train.u.values.mean(axis=0), {}
    for order in range(1, highest + 1):
        graph = train.da.precision_graph("lattice", order=order)
        precision = graph.da.sparse_precision(shrinkage=0).precision.toarray()
        losses[order] = [loss(precision, part.u.values - mean) for part in (train, test)]
    chosen = train.da.precision_graph("lattice", order="auto").da.sparse_precision(shrinkage=0)
    return pd.DataFrame(losses, ["train", "test"]).T, int(chosen.statistics["order"])


def markov_order(short: bool, figure) -> tuple[str, bool]:
    sizes, rows = (100, 1000) if short else (100, 1000, 10_000), {}
    for ax, members in zip(figure.subplots(1, len(sizes)), sizes, strict=True):
        table, chosen = order_losses(members, 8 if short else 12)
        table.plot(ax=ax, marker="o", title=f"{members} members", xlabel="Markov order")
        rows[members] = {"best on test": table.test.idxmin(), "auto": chosen}
    table = pd.DataFrame(rows).T
    return table.to_string(), table["best on test"].iloc[0] < table["best on test"].iloc[-1]


def heat(short: bool, figure) -> tuple[str, bool]:
    (side, steps), rng = (6, 5) if short else (12, 20), np.random.default_rng(0)
    points = np.mgrid[:side, :side].reshape(2, -1).T * 1.0
    inner = (points % (side - 1) > 0).all(axis=1)
    points[inner] += rng.uniform(-0.25, 0.25, (inner.sum(), 2))
    triangles = Delaunay(points).simplices
    model = HeatEquation(points, triangles, step=0.1)
    states = [model.initial_state().da.sample(1.0, members=100, seed=rng)]
    for step in range(1, steps + 1):
        states.append(model(states[-1], 0.0, 0.1, rng).assign_coords(time=0.1 * step))
    prior = xr.concat(states, "time").da.configure(batch_dims=())
    node, when, precision = side**2 // 2 + side // 2, steps // 2, model.precision(steps)
    obs = pd.DataFrame([points[node]], columns=["x", "y"]).assign(time=0.1 * when, u=5.0, error=0.3)

    column = np.linalg.inv(precision.toarray())[when * side**2 + node].reshape(steps + 1, -1)
    innovation = 5 - float(prior.u.isel(time=when, node=node).mean())
    updates = {"exact": column / (column[when, node] + 0.3**2) * innovation}
    for name, (attached, method) in {
        "equation 58": (prior.da.precision_graph(precision=precision), "enif"),
        "fitted on the mesh": (prior.da.precision_graph(triangles), PURE),
        "ES": (prior, "enkf"),
    }.items():
        updates[name] = attached.da.assimilate(obs, method, seed=0).u_increment.values
    axes = figure.subplots(2, 4)
    for pair, (name, update) in zip(axes.T, updates.items(), strict=True):
        for ax, at in zip(pair, (when, steps), strict=True):
            ax.tripcolor(*points.T, triangles, update[at], cmap="RdBu_r", vmin=-2, vmax=2)
            ax.set(title=f"{name}, step {at}", aspect="equal", xticks=[], yticks=[])
    errors = pd.Series({k: relative_error(one, updates["exact"]) for k, one in updates.items()})[1:]
    filled = precision.nnz / precision.shape[0] ** 2
    text = f"The precision is {filled:.1%} full. Relative error\n{errors.round(3).to_string()}"
    return text, errors["equation 58"] < 1e-6


def diagonal_case(side: int, seed: int = 0):
    """The prior, its responses on the diagonal, their observations, and the exact mean update."""
    axis = (np.arange(side) + 0.5) / side
    zero = xr.Dataset({"u": (("y", "x"), np.zeros((side, side)))}, {"y": axis, "x": axis})
    prior = zero.da.sample(TURNED, members=100, seed=seed)
    responses = xr.DataArray(np.einsum("mii->mi", prior.u.values), dims=("member", "obs"))
    cos, sin = np.cos(np.pi / 8), np.sin(np.pi / 8)
    points = (
        np.stack(np.meshgrid(axis, axis), -1) @ np.array([[cos, -sin], [sin, cos]]) / [0.12, 0.03]
    )
    cross = np.exp(-cdist(points.reshape(-1, 2), np.einsum("iik->ik", points)))
    weights = np.linalg.solve(cross[:: side + 1] + np.eye(side), 8 - responses.values.mean(axis=0))
    obs = pd.DataFrame({"value": np.full(side, 8.0), "error": 1.0})
    return prior, responses, obs, (cross @ weights).reshape(side, side)


def adaptive_localisation(prior: xr.Dataset, responses: np.ndarray) -> np.ndarray:
    """Each cell is updated by the responses with which it correlates beyond 3 / sqrt(N)."""
    size, cells = len(responses), prior.u.values.reshape(len(responses), -1)
    cross = (cells - cells.mean(axis=0)).T @ (responses - responses.mean(axis=0)) / (size - 1)
    scale = np.outer(cells.std(axis=0, ddof=1), responses.std(axis=0, ddof=1))
    total = np.cov(responses.T) + np.eye(responses.shape[1])
    innovation, update = 8 - responses.mean(axis=0), np.zeros(len(cross))
    for cell, kept in enumerate(np.abs(cross / scale) > 3 / np.sqrt(size)):
        update[cell] = cross[cell, kept] @ np.linalg.solve(total[kept][:, kept], innovation[kept])
    return update.reshape(prior.u.shape[1:])


def large_field(short: bool, figure) -> tuple[str, bool]:
    sides, rows = (10, 50) if short else (10, 50, 200), {}
    for axes, side in zip(figure.subplots(len(sides), 5), sides, strict=True):
        prior, responses, obs, exact = diagonal_case(side)
        priors = {
            "ES": prior,
            "EnIF, lattice": prior.da.precision_graph("lattice"),
            "default": prior,
        }
        results = {
            name: one.da.assimilate(
                obs, "enkf" if name == "ES" else PURE, operator=responses, seed=0
            )
            for name, one in priors.items()
        }
        updates = {"adaptive": adaptive_localisation(prior, responses.values)}
        updates |= {name: one.u_increment.values for name, one in results.items()}
        rows[side] = {name: relative_error(one, exact) for name, one in updates.items()}
        rows[side]["entries of H"] = int(results["default"].operator_entries)
        for ax, (name, one) in zip(axes, ({"exact": exact} | updates).items(), strict=True):
            ax.imshow(one, origin="lower", cmap="RdBu_r", vmin=-8, vmax=8)
            ax.set(title=f"{name}, {side}x{side}", xticks=[], yticks=[])
    table = pd.DataFrame(rows).T
    better = (table["EnIF, lattice"] < table[["ES", "adaptive"]].min(axis=1)).iloc[1:].all()
    sparse = abs(table["entries of H"][50] - 50) <= 5
    return f"Relative error of the update\n{table.round(2).to_string()}", better and sparse


SECTIONS = {
    "5.1": (resolution, "EnIF converges with resolution, and the sample covariance diverges"),
    "5.2": (dependence, "EnIF is nearer the exact update at every strength of dependence"),
    "5.3": (localisation, "EnIF is nearer the true distribution than any taper"),
    "6.1": (markov_order, "the best Markov order grows with the number of members"),
    "6.2": (heat, "the finite-element precision is sparse, and smooths exactly"),
    "6.3": (large_field, "EnIF beats ES and adaptive localisation on large grids, and H is sparse"),
}


def main() -> None:
    warnings.filterwarnings("ignore", "The innovations contradict")  # the paper means them to
    for number, (section, claim) in SECTIONS.items():
        figure = plt.figure(figsize=(12, 7 if number > "6.1" else 4), layout="constrained")
        text, held = section("--short" in sys.argv, figure)
        print(
            f"\nSection {number}\n{text}\nClaim: {claim}. It {'held' if held else 'did not hold'}."
        )
        figure.savefig(f"information_filter_{number}.png", dpi=100)


if __name__ == "__main__":
    main()
