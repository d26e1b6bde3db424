"""Section 6.3 of the information filter's paper, with H unknown, beside graphite-maps.

    python -m examples.benchmarks.learned_operator [--short]

graphite-maps needs Python 3.12 and scikit-sparse<0.5. Without it, only xrda is run.
"""

import sys
import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np

from examples.benchmarks.peers import graphite
from examples.benchmarks.synthetic import relative_error, timed
from examples.papers.information_filter import diagonal_case


def main() -> None:
    warnings.filterwarnings("ignore", "The innovations contradict")  # the paper means them to
    prior, responses, obs, exact = diagonal_case(20 if "--short" in sys.argv else 200)

    def ours() -> np.ndarray:
        # The exact answer is that under the stated prior, so no calibration is wanted.
        return prior.da.assimilate(obs, operator=responses, inflation=1, seed=0).u_increment.values

    ours()
    runs = {"xrda": ours}
    members = prior.u.values.reshape(len(responses), -1)
    for estimator in ("default", "approximate") if find_spec("graphite_maps") else ():
        data = members, exact.shape, responses.values, obs
        runs[f"graphite-maps, {estimator}"] = partial(graphite, *data, estimator == "approximate")
    for name, run in runs.items():
        update, seconds = timed(run, 3 if name == "xrda" else 1)
        print(f"{name}: {seconds:.2f} s, error {relative_error(update, exact):.3f}")


if __name__ == "__main__":
    main()
