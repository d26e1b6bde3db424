"""Warnings that several verbs give about a whole run."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from xrda.arrays import IntArray
from xrda.errors import warn
from xrda.grid.layout import Layout
from xrda.observations.table import Status


def warn_if_none_used(status: IntArray, outcome: str) -> None:
    if not np.any(status == Status.USED):
        counts = Counter(Status(code).name.lower() for code in status.tolist())
        reasons = (
            ", ".join(f"{count} {name}" for name, count in counts.items()) or "none were given"
        )
        hint = " Widen time_window= to admit other times." * ("outside_time_window" in counts)
        warn(f"No observations could be used ({reasons}), so {outcome}.{hint}")


def warn_of_collapse(statistics: Mapping[str, Any], layout: Layout) -> None:
    """A rare surprise in a long run is no collapse."""
    effective = statistics.get("effective_sample_size", np.nan)
    size = layout.dataset.sizes[layout.member_dim]
    if np.mean(effective < max(size / 100, min(5.0, size / 4))) > 0.1:
        warn(
            f"The particle filter collapsed: as few as {np.nanmin(effective):.1f} of {size} "
            "particles carried the weight. Use more particles or fewer observations, or "
            "method='iewpf' or 'enif'."
        )
