"""A real ensemble cut to five members, with and without static states.

python -m examples.benchmarks.static_states [--data FOLDER] [--short]

One member is the truth, five are the prior, and the rest are the static states. The score is the
CRPS as a share of the five members' own.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from examples.benchmarks.leave_one_out import ENSEMBLES, trials


def shares(ensemble, truths: int) -> pd.DataFrame:
    rows = []
    for number, (others, obs, truth) in enumerate(trials(ensemble, 100, truths)):
        order = np.random.default_rng(number).permutation(others.sizes["member"])
        prior, static = others.isel(member=order[:5]), others.isel(member=order[5:])
        analyses = {
            "five alone": prior.da.assimilate(obs, seed=0),
            "with static": prior.da.assimilate(obs, static=static, seed=0),
            "all as members": others.da.assimilate(obs, seed=0),
        }
        before = float(prior.da.verify(truth).value_crps)
        rows.append({k: float(v.da.verify(truth).value_crps) / before for k, v in analyses.items()})
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--short", action="store_true")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The innovations contradict")
    names = ["a1b"] if args.short else ["z500", "access"] * bool(args.data) + ["ostia", "a1b"]
    for name in names:
        table = shares(ENSEMBLES[name](args.data), 1 if args.short else 8)
        cells = (f"{way} {table[way].mean():.3f} +- {table[way].sem():.3f}" for way in table)
        print(name, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
