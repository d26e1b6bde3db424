"""The short form of each study that the table of the papers' claims rests on."""

import pandas as pd
import pytest

from examples.papers import claims, studies

pytestmark = pytest.mark.filterwarnings("ignore::xrda.XrdaWarning")
# For each study, one of its numbers and the range in which that must lie.
RANGES = {
    studies.static_field: ("par CRPS", 0.19, 0.23),  # the exact filter's is 0.205
    studies.filtered_field: ("par covers", 65, 92),
    studies.growing_basin: ("semi-parametric covers", 55, 95),
    studies.likelihood: ("EnKF", 0.0, 0.15),
    studies.transect: ("EnKF-Grid", 0.0, 1.2),
    studies.cloud: ("1000 members", 0.0, 3.0),
    studies.fine_resolution: ("EnIF", 0.008, 0.013),  # Euler's own divergence is 0.009
    studies.dependence: ("EnIF", 0.0, 0.35),
    studies.markov_order: ("auto, 100", 2, 3),
    studies.large_field: ("EnIF", 0.0, 0.6),
    studies.channel: ("no data RMSE", 2.0, 3.5),
    studies.hot_square: ("no data RMSE", 4.0, 10.0),
    # The short form has eight posterior draws, too few for an interval, but forty of the prior.
    studies.drawn_diffusivity: ("no data covers", 50, 95),
    studies.drawn_temperature: ("no data covers", 50, 95),
    studies.equal_weights: ("one stage", 55, 72),
    studies.stratigraphy: ("EnKF z CRPS", 0.0, 10.0),
}


@pytest.mark.parametrize("study", claims.CLAIMS, ids=lambda study: study.__name__)
def test_each_study_gives_what_its_claims_need(study):
    numbers = study(0, short=True)
    key, least, most = RANGES[study]
    assert least <= numbers[key] <= most
    for claim in claims.CLAIMS[study][1]:
        assert claim.row(pd.DataFrame([numbers] * 2)).count("|") == 7


@pytest.mark.parametrize(
    ("rival", "verdict"),
    [([2, 3.1, 3.9], claims.HOLDS), ([0, 1.1, 1.9], claims.FAILS), ([3, 1, 4], claims.UNTESTED)],
)
def test_a_ranking_needs_two_standard_errors(rival, verdict):
    repeats = pd.DataFrame({"ours": [1, 2, 3], "rival": rival})
    assert claims.Claim("", "", "ours", "rival").verdict(repeats) == verdict
