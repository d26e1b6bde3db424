"""What was missing from the members of each analysis."""

import numpy as np

from xrda.errors import InputError, warn
from xrda.grid.layout import Layout
from xrda.state.ensemble import Ensemble


class Gaps:
    """Collects what was missing from each analysis, to warn of it once."""

    def __init__(self, layout: Layout) -> None:
        self._dim = layout.member_dim
        self._total = int(np.prod(layout.batch_shape))
        self._patchy = 0
        self._short = 0
        self._labels = layout.dataset.get_index(layout.member_dim)
        self._left_out = np.zeros(layout.dataset.sizes[layout.member_dim], dtype=bool)
        self._failed = self._left_out.copy()
        self._usable = False
        self._ranged = layout.ranged

    def note(self, ensemble: Ensemble) -> None:
        self._patchy += ensemble.patchy
        self._usable |= len(ensemble.members) > 1
        self._short += len(ensemble.members) < 2
        if len(ensemble.members):
            absent = ~np.isin(np.arange(len(self._left_out)), ensemble.members)
            self._left_out |= absent & ~ensemble.failed
            self._failed |= ensemble.failed

    def count_patchy(self, cells: int) -> None:
        self._patchy += cells

    @classmethod
    def checked(cls, ensemble: Ensemble) -> Ensemble:
        """The ensemble of a run's only analysis, once its gaps have been reported."""
        (gaps := cls(ensemble.layout)).note(ensemble)
        gaps.report()
        return ensemble

    def include(self, other: "Gaps") -> None:
        self._patchy, self._short = self._patchy + other._patchy, self._short + other._short
        self._usable |= other._usable
        self._left_out |= other._left_out
        self._failed |= other._failed

    def report(self, of_every_analysis: bool = True) -> None:
        if not self._usable and of_every_analysis:
            raise InputError(
                "Fewer than two members hold values. To make members around a single field, "
                "use ds.da.sample(covariance, members=...)."
            )
        dim = self._dim
        total = self._total
        if self._left_out.any():
            labels = self._labels[self._left_out].tolist()
            where = " from the analyses in which they are" if total > 1 else ", being"
            warn(
                f"Members {dim}={labels} were left out{where} all NaN; they are returned as given."
            )
        if self._failed.any():
            warn(
                f"Members {dim}={self._labels[self._failed].tolist()} lack a predicted observation "
                "or have blown up. They were left out as failed, and are returned as given."
            )
        if self._short:
            warn(f"{self._short} of {total} analyses have under two members, and were skipped.")
        if self._patchy:
            ranges = (
                f" Values of {self._ranged} outside their valid range count as missing, and are "
                "NaN in the result. If they are good, delete valid_range, valid_min and valid_max."
            )
            warn(
                f"{self._patchy} cells are missing in some members but not all. "
                f"They are treated as masked, and returned as given.{ranges * bool(self._ranged)}"
            )
