"""What a vertical coordinate is, and what else the file lets it be converted to."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrda.grid.levels.formulas import Formula, Quantity, coefficients, formulas_of
from xrda.grid.levels.vertical import KINDS, NUMBER, Measure, Vertical
from xrda.grid.lookup import Deferred, Lookup, attribute
from xrda.grid.positions.staggering import counterparts
from xrda.grid.roles import PRESSURE_UNITS
from xrda.grid.units import conversion, same_kind, stated

Carry = Callable[[xr.Variable], xr.Variable]
_STANDARD_KINDS = {
    "air_pressure": "pressure",
    "depth": "depth",
    "height": "height",
    **dict.fromkeys(("altitude", "height_above_mean_sea_level"), "altitude"),
    **dict.fromkeys(("geopotential", "geopotential_height"), "altitude"),
}
_COUNTED = r"p?i?lev(el)?s?|model_level\w*|bottom_top\w*|sigma|hybrid|s_(rho|w)|sigl(ay|ev)"


def _counts_levels(variable: xr.Variable) -> bool:
    """Whether a file's axis has no units and goes 1, 2, 3, whatever its name says."""
    if (
        stated(variable.attrs.get("units"))
        or variable.ndim != 1
        or variable.dtype.kind not in "fiu"
    ):
        return False
    if "generalized" in str(variable.attrs.get("long_name")):
        return True
    described = {"standard_name", "long_name", "axis", "cartesian_axis"} & set(variable.attrs)
    counted = np.array_equal(np.sort(variable.values), np.arange(1, variable.size + 1))
    return bool(described) and variable.size > 2 and counted


def vertical_kind(name: str, variable: xr.Variable) -> str:
    """Pressure, depth, altitude, height above the ground, or a mere level number."""
    standard, units = (
        str(variable.attrs.get(key, "")).lower() for key in ("standard_name", "units")
    )
    words = f"{name.lower()} {standard}"
    parametric = "formula_terms" in variable.attrs | variable.encoding or "A_var" in variable.attrs
    if parametric or re.search("_coordinate|level_number", standard.replace("projection_", "")):
        return NUMBER
    if _counts_levels(variable):
        return NUMBER
    if "depth" in words or "sea_water" in words:
        return "depth"
    if units in PRESSURE_UNITS or any(word in words for word in ("pres", "plev", "isobaric")):
        return "pressure" if variable.ndim > 1 or np.all(variable.values > 0) else "depth"
    if re.fullmatch(r"1|(\w+_)?(level|layer)s?|hybrid\w*|sigma\w*", units):
        return NUMBER
    if not stated(units) and re.fullmatch(_COUNTED, name.lower()) and variable.ndim == 1:
        values = variable.values.astype(float)
        if np.all(np.abs(np.diff(values)) == 1) or np.all(np.abs(values) <= 1):
            return NUMBER
    if variable.attrs.get("positive") == "down":
        return "depth"
    above_sea = _STANDARD_KINDS.get(standard) == "altitude" or re.search(r"\balt|msl", words)
    return "altitude" if above_sea else "height"


@dataclass(frozen=True)
class _Derived:
    """A function of deferred variables, on the grid of a field."""

    function: Callable[..., Any]
    terms: Sequence[Deferred]
    carry: Carry | None = None

    def __call__(self) -> xr.Variable:
        with np.errstate(all="ignore"):
            derived = self.function(*(term() for term in self.terms))
        return self.carry(derived) if self.carry else derived


def _same(variable: Any) -> Any:
    return variable


def _numbered(dim: str, size: int) -> xr.Variable:
    return xr.Variable(dim, np.arange(1.0, size + 1))


def _scaled(measure: Measure, kind: str, factor: float) -> Measure:
    times = partial(np.multiply, factor)
    ends = [_Derived(times, [end]) if callable(end) else end * factor for end in measure.ends]
    low, high = ends if factor > 0 else ends[::-1]
    levels = _Derived(times, [measure.levels])
    return replace(measure, kind=kind, levels=levels, ends=(low, high), unit=1.0)


class LevelFinder:
    """Finds the levels of one field.

    ``carry`` takes a variable to its grid, and ``ground`` is on that already.
    """

    def __init__(
        self, lookup: Lookup, field: str, dim: str, carry: Carry, ground: Deferred | None
    ) -> None:
        self._lookup = lookup
        self._field = field
        self._dim = dim
        self._carry = carry
        self._ground = ground
        self._size = lookup.dataset.sizes[dim]

    def _deferred(self, function: Callable[..., Any], terms: Sequence[Deferred]) -> Deferred:
        return _Derived(function, terms, self._carry)

    def _unless_unread(self, measure: Measure, names: Sequence[str]) -> Measure:
        if not self._lookup.unread(names):
            return measure
        return Measure(measure.kind, partial(_numbered, self._dim, self._size))

    def _own(self, name: str) -> Measure:
        dataset = self._lookup.dataset
        variable = dataset[name].variable.to_base_variable()
        kind = vertical_kind(name, variable) if name in dataset.variables else NUMBER
        units = stated(variable.attrs.get("units"))
        goal = KINDS.get(kind, "1")
        unit = conversion(units, goal, name)[0] if units and same_kind(units, goal) else 1.0
        levels = self._deferred(_same, [self._lookup.term(name)])
        measure = Measure(kind, levels, unit=unit)
        bounds = dataset.variables.get(attribute(variable, "bounds", None))
        if variable.ndim > 1:
            ends: Any = (0.0, np.nan) if kind == "depth" else (np.nan, np.nan)
            below_sea = kind == "height" and re.match(r"z_?(rho|r|w)?$", name)
            measure = replace(measure, ends=(np.nan, 0.0) if below_sea else ends, beyond=0.5)
            return self._unless_unread(measure, [name])
        if bounds is not None and kind != NUMBER and bounds.size == 2 * variable.size:
            self._lookup.use(str(attribute(variable, "bounds")))
            ends = max(float(bounds.min()), 1e-30 if kind == "pressure" else -np.inf), bounds.max()
            return replace(measure, ends=(ends[0], float(ends[1])), exact_ends=True)
        values = np.sort(variable.values.astype(float))
        named = kind == "depth" or "height" in f"{name} {variable.attrs.get('standard_name')}"
        # Values that begin within a spacing of the surface, but not on it, are layers' centres.
        if kind in ("depth", "height") and named and len(values) > 1:
            if 0 < values[0] <= values[1] - values[0]:
                return replace(measure, ends=(0.0, np.nan), beyond=0.5 * (kind == "depth"))
            if 0 < -values[-1] <= values[-1] - values[-2]:
                return replace(measure, ends=(np.nan, 0.0), beyond=0.5)
        return measure

    def _of_formula(self, formula: Formula) -> list[Measure]:
        terms = list(formula.terms.values())
        bounds = formula.bounds
        levels = self._deferred(formula.function, terms)
        known = {key: self._deferred(_same, [bound]) for key, bound in bounds.items()}
        if formula.kind == "pressure":
            measures = [
                Measure(
                    kind="pressure",
                    levels=levels,
                    ends=(np.nan, known.get("ps", np.nan)),
                    beyond=0.5,
                )
            ]
        elif formula.kind == "depth":
            measures = [
                Measure(kind="depth", levels=levels, ends=(0.0, known["depth"]), beyond=0.5)
            ]
        elif "depth" in known:
            # Instruments measure depth from the surface as it is at the time.
            eta = known["eta"]
            floor = known["depth"]
            depth = _Derived(np.subtract, [eta, levels])
            total = _Derived(np.add, [eta, floor])
            measures = [Measure(kind="depth", levels=depth, ends=(0.0, total), beyond=0.5)]
            ends = _Derived(np.negative, [floor]), _Derived(partial(np.maximum, 0.0), [eta])
            measures.append(Measure(kind="altitude", levels=levels, ends=ends, beyond=0.5))
        else:
            self._ground = known.get("orog", self._ground)
            measures = [
                Measure(
                    kind="altitude",
                    levels=levels,
                    ends=(self._ground or np.nan, np.nan),
                    beyond=0.5,
                )
            ]
        return [self._unless_unread(measure, formula.names) for measure in measures]

    def _of_variables(self, coordinate: str, horizontal: Sequence[str]) -> dict[str, Measure]:
        """The measures from fields that hold each cell's pressure or height, by the variable's
        name.
        """
        measures = {}
        lookup = self._lookup
        for key, variable in lookup.dataset.variables.items():
            name = str(key)
            dims = set(lookup.dims(str(key))) if variable.ndim > 1 else set()
            kind = _STANDARD_KINDS.get(str(variable.attrs.get("standard_name")))
            if key in lookup.dataset.coords and re.fullmatch(r"z_(rho|r|w)|depth\w*", name):
                kind = kind or ("depth" if name.startswith("depth") else "altitude")
            if kind and name != coordinate and dims == {self._dim, *horizontal} and self._size > 1:
                levels = Quantity(lookup.term(name), KINDS[kind], name)
                ends = (0.0 if kind in ("depth", "height") else np.nan), np.nan
                measures[name] = self._unless_unread(
                    Measure(kind=kind, levels=levels, ends=ends, beyond=0.5), [name]
                )
        return measures

    def _converted(self, measures: Mapping[str, Measure]) -> dict[str, Measure]:
        converted = dict(measures)
        ground = self._ground
        if ground and self._size > 1 and "depth" not in converted:
            if (altitude := converted.get("altitude")) and "height" not in converted:
                above = _Derived(np.subtract, [altitude.levels, ground])
                converted["height"] = Measure(
                    kind="height", levels=above, ends=(0.0, np.nan), beyond=altitude.beyond
                )
            if (height := converted.get("height")) and "altitude" not in converted:
                above = _Derived(np.add, [height.levels, ground])
                converted["altitude"] = Measure(
                    kind="altitude", levels=above, ends=(ground, np.nan), beyond=height.beyond
                )
        return converted

    def vertical(self, name: str, horizontal: Sequence[str], chosen: bool) -> Vertical:
        """A ``chosen`` coordinate of real levels outranks any other of its kind."""
        dataset = self._lookup.dataset
        as_stored = self._own(name)
        measures: dict[str, Measure] = {}
        units = stated(dataset[name].attrs.get("units"))
        sources = []
        if as_stored.kind != NUMBER and same_kind(
            units or KINDS[as_stored.kind], KINDS[as_stored.kind]
        ):
            upward = as_stored.kind == "depth" and dataset[name].attrs.get("positive") == "up"
            if units or as_stored.kind != "pressure":
                measures[as_stored.kind] = _scaled(
                    as_stored, as_stored.kind, -as_stored.unit if upward else as_stored.unit
                )
            if as_stored.kind == "height" and self._under_water(name):
                measures = {"depth": _scaled(as_stored, "depth", -as_stored.unit)}
                if dataset[name].ndim > 1 and (surface := self._sea_surface(horizontal)):
                    sources.append(surface)
                    measures = {"depth": self._below(surface, measures["depth"], name)}
        variable = dataset.variables[self._field]
        formulas, lacking = formulas_of(name, self._dim, variable, self._lookup)
        if chosen and measures:
            formulas = []
        if not horizontal:  # a profile of constants has no column to take its surface from
            formulas = [formula for formula in formulas if self._is_of_one_column(formula)]
        for formula in formulas:
            measures |= {measure.kind: measure for measure in self._of_formula(formula)}
            sources += [term for term in formula.names if len(self._lookup.dims(term)) > 0]
        for source, by_variable in self._of_variables(name, horizontal).items():
            sources += [source] * (by_variable.kind not in measures)
            measures.setdefault(by_variable.kind, by_variable)
        sources = [term for term in dict.fromkeys(sources) if term != name]
        source = f"with {', '.join(sources)}" if sources else ""
        return Vertical(
            name=name,
            dim=self._dim,
            own=as_stored,
            measures=self._converted(measures),
            source=source,
            lacking=tuple(lacking),
            terms=(*sources, name),
            doubts=tuple(doubt for formula in formulas for doubt in formula.doubts),
        )

    def _is_of_one_column(self, formula: Formula) -> bool:
        lookup = self._lookup
        surfaces = set(formula.names) - coefficients(lookup.dataset)
        dims = {dim for name in surfaces for dim in lookup.dims(name)}
        wide = [dim for dim in dims if lookup.dataset.sizes[dim] > 1]
        return counterparts(wide, lookup.dims(self._field)) is not None

    def _sea_surface(self, horizontal: Sequence[str]) -> str | None:
        for name, variable in self._lookup.dataset.variables.items():
            standard = str(variable.attrs.get("standard_name"))
            named = name in ("zeta", "ssh", "zos") or standard.startswith("sea_surface_height")
            dims = self._lookup.dims(str(name))
            if named and len(dims) == len(horizontal) and counterparts(dims, horizontal):
                return str(name)
        return None

    def _below(self, surface: str, depth: Measure, name: str) -> Measure:
        """Instruments measure depth from the surface as it is at the time, not from the datum."""
        height = self._deferred(_same, [Quantity(self._lookup.term(surface), "m", surface)])
        below = replace(depth, levels=_Derived(np.add, [depth.levels, height]), ends=(0.0, np.nan))
        return self._unless_unread(below, [name, surface])

    def _under_water(self, name: str) -> bool:
        """Heights that are all negative, as ocean models count them."""
        variable = self._lookup.dataset[name].variable
        if self._lookup.unread([name]):
            return bool(re.match(r"z_?(rho|r|w)?$", name))
        values = self._lookup.mean(name).values
        return bool(variable.size > 1 and np.nanmin(values) < 0 and np.nanmedian(values) < 0)
