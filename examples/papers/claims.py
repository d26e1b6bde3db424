"""The five papers' main claims, each judged over repeats. It prints the table of the manual.

    python -m examples.papers.claims [STUDY ...] [--short]

The whole takes about twenty minutes on one core.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from examples.papers import studies

HOLDS, FAILS, UNTESTED = "holds", "does not hold", "cannot be tested here"


def with_error(values: pd.Series) -> str:
    error = values.sem() if len(values) > 1 else 0.0
    return f"{values.mean():.3g}" + (f" ({error:.2g})" if error > 1e-9 else "")


class Claim(NamedTuple):
    """That ``ours`` is below ``rival``, or else that it lies ``within`` a range."""

    text: str
    paper: str  # its own figure
    ours: str
    rival: str | None = None
    no_data: str | None = None
    within: tuple[float, float] | None = None

    def verdict(self, repeats: pd.DataFrame) -> str:
        """A difference within two standard errors of the paired repeats decides nothing."""
        if self.within:
            return HOLDS if self.within[0] <= repeats[self.ours].mean() <= self.within[1] else FAILS
        lead = repeats[self.rival] - repeats[self.ours]
        if not abs(lead.mean()) > 2 * lead.sem():
            return UNTESTED
        return HOLDS if lead.mean() > 0 else FAILS

    def row(self, repeats: pd.DataFrame) -> str:
        ours = " against ".join(with_error(repeats[key]) for key in (self.ours, self.rival) if key)
        no_data = with_error(repeats[self.no_data]) if self.no_data else "not defined"
        cells = self.text, self.paper, ours, no_data, str(len(repeats)), self.verdict(repeats)
        return f"| {' | '.join(cells)} |"


def beats(
    text: str, paper: str, ours: str, rival: str, score: str = "", free: str = "no data"
) -> Claim:
    keys = (f"{name} {score}".strip() for name in (ours, rival, free))
    return Claim(text, paper, *keys)


def covers(text: str, paper: str, ours: str) -> Claim:
    return Claim(text, paper, f"{ours} covers", no_data="no data covers", within=(72, 88))


NONE = "none"
# Each study's repeats, and its claims.
CLAIMS: dict[Callable[[int, bool], studies.Numbers], tuple[int, list[Claim]]] = {
    studies.static_field: (
        12,
        [
            beats(
                "Parametric: a fit beats the sample covariance (CRPS)",
                "0.197 against 0.241",
                "par",
                "emp",
                "CRPS",
            ),
            beats("a fit beats a taper", "0.197 against 0.209", "par", "emp, loc", "CRPS"),
            covers("its 80% intervals cover 80%", "79", "par"),
        ],
    ),
    studies.filtered_field: (
        12,
        [
            beats(
                "a fit beats the sample covariance in a filter",
                "0.54 against 0.62",
                "par",
                "emp",
                "CRPS",
            ),
        ],
    ),
    studies.growing_basin: (
        12,
        [
            beats(
                "in a basin, the semi-parametric fit beats the sample's",
                NONE,
                "semi-parametric",
                "sample",
                "CRPS",
            ),
            beats("in a basin, the SPDE beats the sample's", NONE, "SPDE", "sample", "CRPS"),
        ],
    ),
    studies.likelihood: (
        20,
        [
            beats(
                "Adaptive: the EnKF's likelihood beats members as points (error of the mode)",
                "a plot",
                "EnKF",
                "discrete",
            ),
        ],
    ),
    studies.transect: (
        5,
        [
            beats(
                "EnKF-Grid beats augmentation (error of tau)", "a plot", "EnKF-Grid", "augmentation"
            ),
            beats("so does EnKF-Normal", "a plot", "EnKF-Normal", "augmentation"),
        ],
    ),
    studies.cloud: (
        6,
        [
            Claim(
                "the cloud's weights have an honest spread (error over spread)",
                "a plot",
                "100 members",
                within=(0.5, 2),
            ),
            Claim("the same with 1,000 members", NONE, "1000 members", within=(0.5, 2)),
        ],
    ),
    studies.fine_resolution: (
        10,
        [
            Claim(
                "Information filter: it beats the sample covariance on a fine grid (divergence)",
                "a plot",
                "EnIF",
                "sample",
            ),
            Claim("it beats the best taper", "a plot", "EnIF", "best taper"),
        ],
    ),
    studies.dependence: (
        20,
        [
            beats(
                "it beats the smoother at a dependence of 0.9 (error of the update)",
                "a plot",
                "EnIF",
                "smoother",
            ),
        ],
    ),
    studies.markov_order: (
        6,
        [
            Claim(
                "the best order is lower with 100 members than with 1,000",
                "2, 5 and 7",
                "best, 100",
                "best, 1000",
            ),
        ],
    ),
    studies.large_field: (
        5,
        [
            beats(
                "it beats adaptive localisation on 200 x 200 cells", "a plot", "EnIF", "adaptive"
            ),
        ],
    ),
    studies.channel: (
        4,
        [
            beats(
                "Selection: it beats the plain filter on a channel (RMSE)",
                "2.72 against 3.76",
                "selection",
                "plain",
                "RMSE",
            ),
            covers("its 80% intervals cover the channel", "a plot", "selection"),
        ],
    ),
    studies.hot_square: (
        4,
        [
            beats(
                "it beats the plain smoother on a hot square",
                "2.92 against 3.72",
                "selection",
                "plain",
                "RMSE",
            ),
            covers("its 80% intervals cover the square", "a plot", "selection"),
        ],
    ),
    studies.drawn_diffusivity: (
        12,
        [
            covers("the filter covers truths drawn from the prior", NONE, "selection"),
            beats("it beats the plain filter on those (CRPS)", NONE, "selection", "plain", "CRPS"),
        ],
    ),
    studies.drawn_temperature: (
        12,
        [
            covers("the smoother covers truths drawn from the prior", NONE, "selection"),
            beats(
                "it beats the plain smoother on those (CRPS)", NONE, "selection", "plain", "CRPS"
            ),
        ],
    ),
    studies.equal_weights: (
        10,
        [
            Claim(
                "Thesis: equal weights in one stage are too narrow (80% covers)",
                NONE,
                "one stage",
                within=(0, 72),
            ),
            Claim("a second stage repairs that", NONE, "beta from ranks", within=(72, 88)),
        ],
    ),
    studies.stratigraphy: (
        16,
        [
            beats(
                "the EnKF beats the smoother on elevations (CRPS)",
                "ahead",
                "EnKF",
                "EnS",
                "z CRPS",
                "prior",
            ),
            beats("the EnKF beats ES-MDA on elevations", "ahead", "EnKF", "MDA", "z CRPS", "prior"),
            beats(
                "the EnKF learns the supply, against no data",
                "a plot",
                "EnKF",
                "prior",
                "supply CRPS",
                "prior",
            ),
            beats(
                "the EnKF learns sea level, against no data",
                "a plot",
                "EnKF",
                "prior",
                "sea_level CRPS",
                "prior",
            ),
        ],
    ),
}


def main() -> None:
    warnings.simplefilter("ignore")  # the papers mean several of these filters to fail
    short = "--short" in sys.argv
    print(
        "| Claim | The paper | Ours | With no data | Repeats | Verdict |\n|---|---|---|---|---|---|"
    )
    named = [study for study in CLAIMS if study.__name__ in sys.argv]
    for study in named or ([studies.dependence] if short else CLAIMS):
        count, claims = CLAIMS[study]
        repeats = pd.DataFrame([study(seed, short) for seed in range(3 if short else count)])
        print(*(claim.row(repeats) for claim in claims), sep="\n", flush=True)


if __name__ == "__main__":
    main()
