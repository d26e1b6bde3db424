"""Toy models and exact answers for experiments. They use only the public interface."""

from xrda.models.diffusion import Diffusion
from xrda.models.heat import HeatEquation
from xrda.models.linear import AutoregressiveField, Transect
from xrda.models.lorenz import Lorenz63, Lorenz96
from xrda.models.reference import bhattacharyya, frobenius, kalman_filter, kullback_leibler
from xrda.models.samplers import metropolis_hastings, rejection_abc
from xrda.models.twin import twin_experiment

__all__ = [
    "AutoregressiveField",
    "Diffusion",
    "HeatEquation",
    "Lorenz63",
    "Lorenz96",
    "Transect",
    "bhattacharyya",
    "frobenius",
    "kalman_filter",
    "kullback_leibler",
    "metropolis_hastings",
    "rejection_abc",
    "twin_experiment",
]
