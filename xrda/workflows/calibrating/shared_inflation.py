"""One inflation for each group of related variables.

A factor f on one variable alone would divide the increments of the others by the root of f.
"""

from collections.abc import Collection, Mapping
from dataclasses import asdict, replace

import numpy as np

from xrda.stats.posterior import Normal
from xrda.storage.calibrations import Calibrated


def pooled_inflation(posteriors: Collection[Normal]) -> Normal:
    """The precision-weighted mean of some variables' inflations.

    It has the variance of the best known, since the innovations of related variables are not
    independent evidence.
    """
    marginals = [posterior.marginal("inflation") for posterior in posteriors]
    means = np.array([marginal.mean[0] for marginal in marginals])
    variances = np.array([marginal.covariance[0][0] for marginal in marginals])
    mean = float(np.average(means, weights=1 / variances))
    return replace(marginals[0], mean=[mean], covariance=[[float(variances.min())]])


def with_inflation(calibrated: Calibrated, inflation: Normal) -> Calibrated:
    """A calibration that held its inflation fixed, with that one's posterior in its place."""
    fixed = {key: value for key, value in calibrated.fixed.items() if key != "inflation"}
    posterior = inflation.beside(Normal(**calibrated.posterior))
    return replace(calibrated, fixed=fixed, posterior=asdict(posterior))


def leaders_of(related: list[list[str]], variables: Mapping[str, Calibrated]) -> dict[str, str]:
    """For each variable that was not calibrated, the related one whose inflation it takes."""
    leaders: dict[str, str] = {}
    for group in related:
        if calibrated := [name for name in group if name in variables]:
            leaders |= {name: calibrated[0] for name in group if name not in variables}
    return leaders
