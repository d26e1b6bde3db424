"""Tuning a rival in hindsight."""

from collections.abc import Callable, Sequence
from functools import cache


def descend(
    cost: Callable[..., float], axes: Sequence[Sequence], start: Sequence
) -> tuple[tuple, bool]:
    """The setting that beats all its neighbours on a grid, and whether it has one on every side."""

    @cache
    def cost_at(place: tuple[int, ...]) -> float:
        return cost(*(axis[index] for axis, index in zip(axes, place, strict=True)))

    def neighbours(place: tuple[int, ...]) -> list[tuple[int, ...]]:
        return [
            (*place[:axis], index + step, *place[axis + 1 :])
            for axis, index in enumerate(place)
            for step in (-1, 1)
            if 0 <= index + step < len(axes[axis])
        ]

    place = tuple(axis.index(value) for axis, value in zip(axes, start, strict=True))
    while (best := min([place, *neighbours(place)], key=cost_at)) != place:
        place = best
    setting = tuple(axis[index] for axis, index in zip(axes, place, strict=True))
    return setting, len(neighbours(place)) == 2 * len(axes)
