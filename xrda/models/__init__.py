"""Toy models and exact answers for experiments. The library never imports them."""

from xrda.models.basin import Basin
from xrda.models.diffusion import Diffusion
from xrda.models.heat import HeatEquation
from xrda.models.linear import AutoregressiveField, Transect
from xrda.models.logs import read_well_log
from xrda.models.lorenz import Lorenz63, Lorenz96
from xrda.models.reference import bhattacharyya, frobenius, kalman_filter, kullback_leibler
from xrda.models.samplers import metropolis_hastings, rejection_abc
from xrda.models.twin import twin_experiment
from xrda.models.wells import Wells

__all__ = [
    "AutoregressiveField",
    "Basin",
    "Diffusion",
    "HeatEquation",
    "Lorenz63",
    "Lorenz96",
    "Transect",
    "Wells",
    "bhattacharyya",
    "frobenius",
    "kalman_filter",
    "kullback_leibler",
    "metropolis_hastings",
    "read_well_log",
    "rejection_abc",
    "twin_experiment",
]
