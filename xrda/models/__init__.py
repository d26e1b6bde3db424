"""Reference answers for experiments. Everything here uses only the public interface."""

from xrda.models.reference import bhattacharyya, frobenius, kalman_filter, kullback_leibler

__all__ = ["bhattacharyya", "frobenius", "kalman_filter", "kullback_leibler"]
