"""Section 6.3 of the information filter's paper, with H unknown, beside graphite-maps.

    python -m examples.benchmarks.learned_operator [--short]

graphite-maps needs Python 3.12 and scikit-sparse<0.5. Without it, only xrda is run.
"""

import sys
import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np

from examples.benchmarks.synthetic import relative_error, timed
from examples.papers.information_filter import diagonal_case


def graphite(prior, responses, obs, estimator: str, learner: str) -> np.ndarray:
    import networkx
    from graphite_maps import enif, precision_estimation
    from scipy import sparse

    members, shape = prior.u.values.reshape(len(responses), -1), prior.u.shape[1:]
    graph = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(*shape))
    noise = sparse.diags_array(obs.error.to_numpy() ** -2.0, format="csc")
    known = {"Graph_u": graph}
    if estimator == "approximate":
        fit = precision_estimation.fit_precision_cholesky_approximate
        known = {"Prec_u": fit(members, graph, use_tqdm=False)}
    peer = enif.EnIF(Prec_eps=noise, **known)
    peer.fit(members, responses.values, learning_algorithm=learner)
    updated = peer.transport(members, responses.values, obs.value.to_numpy(), seed=0)
    return (updated - members).mean(axis=0).reshape(shape)


def main() -> None:
    warnings.filterwarnings("ignore", "The innovations contradict")  # the paper means them to
    prior, responses, obs, exact = diagonal_case(20 if "--short" in sys.argv else 200)

    def ours() -> np.ndarray:
        return prior.da.assimilate(obs, operator=responses, seed=0).u_increment.values

    ours()
    runs = {"xrda": ours}
    for estimator in ("default", "approximate") if find_spec("graphite_maps") else ():
        run = partial(graphite, prior, responses, obs, estimator, "influence-boost")
        runs[f"graphite-maps, {estimator} precision, boosted H"] = run
    for name, run in runs.items():
        update, seconds = timed(run, 3 if name == "xrda" else 1)
        print(f"{name}: {seconds:.2f} s, error {relative_error(update, exact):.3f}")


if __name__ == "__main__":
    main()
