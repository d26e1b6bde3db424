"""Real levels from parametric ones: CF's appendix D, and the spellings of some models."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xrda.errors import InputError
from xrda.grid.lookup import Deferred, Lookup, attribute
from xrda.grid.units import conversion, same_kind, stated

GRAVITY = 9.80665
_STANDARD_PRESSURE = 1e5
_USUALLY_OMITTED = {"ptop", "eta", "p0"}
# The terms that are fields, which a member may have its own of. All others are coefficients.
_FIELDS = ("ps", "eta", "depth", "orog", "zsurf1", "zsurf2")
_USUAL_COEFFICIENTS = {"hyam", "hybm", "hyai", "hybi", "P0", "Cs_r", "Cs_w", "sc_r", "sc_w", "hc"}
_IN_PASCAL = ("p0", "ps", "ptop", "ap", "p", "pb")
_IN_METRES = ("eta", "depth", "depth_c", "orog", "zlev", "zsurf1", "zsurf2", "href", "z1", "z2")


def _ocean_s(s: Any, eta: Any, depth: Any, a: Any, b: Any, depth_c: Any) -> Any:
    curve = (1 - b) * np.sinh(a * s) / np.sinh(a)
    curve = curve + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * curve


def _ocean_g1(s: Any, c: Any, eta: Any, depth: Any, depth_c: Any) -> Any:
    still = depth_c * s + (depth - depth_c) * c
    return still + eta * (1 + still / depth)


def _ocean_g2(s: Any, c: Any, eta: Any, depth: Any, depth_c: Any) -> Any:
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


def _number(like: Any) -> xr.Variable:
    return xr.Variable(like.dims, np.arange(1, like.size + 1))


def _sigma_z(sigma: Any, eta: Any, depth: Any, depth_c: Any, zlev: Any, nsigma: Any = None) -> Any:
    upper = eta + sigma * (np.minimum(depth, depth_c) + eta)
    return xr.where(sigma.notnull() if nsigma is None else _number(sigma) <= nsigma, upper, zlev)


def _double_sigma(sigma: Any, depth: Any, z1: Any, z2: Any, a: Any, href: Any, k_c: Any) -> Any:
    split = (z1 + z2) / 2 + (z1 - z2) / 2 * np.tanh(2 * a / (z1 - z2) * (depth - href))
    return xr.where(_number(sigma) <= k_c, sigma * split, split + (sigma - 1) * (depth - split))


def _sleve(a: Any, b1: Any, b2: Any, ztop: Any, zsurf1: Any, zsurf2: Any) -> Any:
    return a * ztop + b1 * zsurf1 + b2 * zsurf2


# By the start of the standard name: what comes out, the terms, and the formula.
_FORMULAS: list[tuple[str, str, str, Callable[..., Any]]] = [
    ("atmosphere_ln", "pressure", "p0 lev", lambda p0, lev: p0 * np.exp(-lev)),
    ("atmosphere_sigma", "pressure", "sigma ps ptop", lambda s, ps, top: top + s * (ps - top)),
    ("atmosphere_hybrid_sigma", "pressure", "ap b ps", lambda ap, b, ps: ap + b * ps),
    ("atmosphere_hybrid_sigma", "pressure", "a b ps p0", lambda a, b, ps, p0: a * p0 + b * ps),
    ("atmosphere_hybrid_height", "altitude", "a b orog", lambda a, b, orog: a + b * orog),
    ("atmosphere_sleve", "altitude", "a b1 b2 ztop zsurf1 zsurf2", _sleve),
    ("ocean_s_coordinate_g2", "altitude", "s c eta depth depth_c", _ocean_g2),
    ("ocean_s_coordinate_g1", "altitude", "s c eta depth depth_c", _ocean_g1),
    ("ocean_sigma_z", "altitude", "sigma eta depth depth_c zlev nsigma", _sigma_z),
    ("ocean_sigma_z", "altitude", "sigma eta depth depth_c zlev", _sigma_z),
    ("ocean_s_coordinate", "altitude", "s eta depth a b depth_c", _ocean_s),
    ("ocean_double_sigma", "altitude", "sigma depth z1 z2 a href k_c", _double_sigma),
    ("ocean_sigma", "altitude", "sigma eta depth", lambda s, eta, depth: eta + s * (depth + eta)),
]


@dataclass(frozen=True)
class Formula:
    """A ``kind`` of level in SI units, as a ``function`` of ``terms`` in their order."""

    kind: str
    function: Callable[..., Any]
    terms: Mapping[str, Deferred]
    names: tuple[str, ...]  # of the variables that it reads
    bounds: Mapping[str, Deferred] = field(default_factory=dict)  # ps, orog, or eta and depth
    doubts: tuple[str, ...] = ()  # what had to be assumed, in words


def in_si(variable: xr.Variable, goal: str, what: str) -> xr.Variable:
    """The variable in m or Pa.

    A geopotential becomes a height, and an unlabelled pressure may be in hPa.
    """
    units = stated(variable.attrs.get("units"))
    if goal == "m" and units and same_kind(units, "m2 s-2"):
        return variable * (conversion(units, "m2 s-2", what)[0] / GRAVITY)
    if goal == "Pa" and units is None and 300 < np.nanmax(variable.values) < 1200:
        units = "hPa"
    return variable * conversion(units, goal, what)[0]


@dataclass(frozen=True)
class Quantity:
    """A term in SI units."""

    term: Deferred
    goal: str | None
    name: str

    def __call__(self) -> xr.Variable:
        return in_si(self.term(), self.goal, repr(self.name)) if self.goal else self.term()


@dataclass(frozen=True)
class _Constant:
    variable: xr.Variable

    def __call__(self) -> xr.Variable:
        return self.variable


@dataclass(frozen=True)
class _OnLevels:
    """Coefficients that have a dimension of their own, as CDO writes them."""

    term: Deferred
    index: xr.Variable

    def __call__(self) -> xr.Variable:
        return xr.Variable(self.index.dims, self.term().values[self.index.values])


def _listed_terms(variable: xr.Variable) -> dict[str, str]:
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", str(attribute(variable, "formula_terms")))
    return {term.lower(): name for term, name in pairs}


def coefficients(dataset: xr.Dataset) -> set[str]:
    """The variables that define levels and are never state, even when files have been joined."""
    listed = {
        name
        for variable in dataset.variables.values()
        for term, name in _listed_terms(variable).items()
        if term not in _FIELDS
    }
    usual = _USUAL_COEFFICIENTS if {"hybm", "hybi", "Cs_r"} & {*dataset.variables} else set()
    return listed | usual


def _first(dataset: xr.Dataset, *names: str) -> str:
    return next((name for name in names if name in dataset.variables), names[0])


def _spelled(name: str, dim: str, dataset: xr.Dataset) -> tuple[str, dict[str, str]]:
    """The coordinate's standard name and its terms, however the file gives them."""
    variable = dataset[name].variable
    attrs = variable.attrs
    standard = str(variable.attrs.get("standard_name", ""))
    if listed := _listed_terms(variable):
        return standard, listed
    if "A_var" in attrs and "B_var" in attrs:
        keys = {"a": "A_var", "b": "B_var", "ps": "PS_var", "p0": "P0_var"}
        return "", {term: attrs.get(key, key[:-4]) for term, key in keys.items()}
    for a, b in (("hyam", "hybm"), ("hyai", "hybi")):
        apart = standard == "hybrid_sigma_pressure" and a == "hyam"
        if all(key in dataset.variables and (apart or dim in dataset[key].dims) for key in (a, b)):
            return "", {"a": a, "b": b, "ps": _first(dataset, "PS", "ps", "aps", "sp")}
    if dim in ("s_rho", "s_w") and "Vtransform" in dataset.variables:
        terms = {"s": _first(dataset, dim, f"sc_{dim[2]}"), "c": f"Cs_{dim[2]}", "depth_c": "hc"}
        number = int(np.max(dataset["Vtransform"].values))
        return f"ocean_s_coordinate_g{number}", terms | {"eta": "zeta", "depth": "h"}
    return standard, {}


def _quantity(term: str, name: str, lookup: Lookup, kind: str) -> Deferred:
    lengths = (*_IN_METRES, "ztop", *(("a",) if kind == "hybrid_height" else ()))
    goal = "Pa" if term in _IN_PASCAL else "m" if term in lengths else None
    return Quantity(lookup.term(name), goal, name)


def _level_index(name: str, dim: str, count: int, dataset: xr.Dataset) -> xr.Variable:
    """Which of ``count`` coefficients each level has. A selection keeps the levels' numbers."""
    numbers = dataset[name].values
    if numbers.ndim == 1 and np.isin(numbers, np.arange(1, count + 1)).all():
        return xr.Variable(dim, numbers.astype(int) - 1)
    if count != dataset.sizes[dim]:
        raise ValueError(f"there are {count} coefficients for {dataset.sizes[dim]} levels")
    return xr.Variable(dim, np.arange(count))


def _cf(name: str, dim: str, lookup: Lookup) -> Formula | str | None:
    """The formula of a CF parametric coordinate, or why it cannot be had.

    By CF, a term that is omitted is zero. One that is named must be there.
    """
    dataset = lookup.dataset
    standard, sources = _spelled(name, dim, dataset)
    if not sources:
        return None
    if "p0" not in sources and "P0" in dataset.variables:
        sources["p0"] = "P0"
    coefficient = dataset.variables.get(sources.get("a"))
    if coefficient is not None and same_kind(stated(coefficient.attrs.get("units")) or "1", "Pa"):
        sources["ap"] = sources.pop("a")  # it is a pressure already, as GEOS-Chem's is
    named = [row for row in _FORMULAS if standard.startswith(row[0])]
    complete = [
        row for row in named or _FORMULAS if {*row[2].split()} <= {*sources, *_USUALLY_OMITTED}
    ]
    if not (complete or named):
        return f"the formula_terms of {name!r}, {sorted(sources)}, fit no formula of CF"
    start, kind, listed, function = (
        complete[0]
        if named and complete
        else max(complete or named, key=lambda row: len({*row[2].split()} & {*sources}))
    )
    terms: dict[str, Deferred] = {}
    doubts = []
    for term in listed.split():
        source = sources.get(term)
        if term in ("sigma", "s", "lev") and source in dataset and dim not in dataset[source].dims:
            source = sources[term] = name  # FVCOM's interfaces name the layers' sigma
        if source is not None and source in dataset.variables:
            terms[term] = _quantity(term, source, lookup, start.removeprefix("atmosphere_"))
            dims = lookup.dims(source)
            if (
                term in ("a", "ap", "b")
                and len(dims) == 1
                and dims != (dim,)
                and kind == "pressure"
            ):
                index = _level_index(name, dim, dataset.sizes[dims[0]], dataset)
                terms[term] = _OnLevels(terms[term], index)
            continue
        cause = f"the levels {name!r} are worked out from {source!r}, which the Dataset lacks"
        stated_by_cf = bool(_listed_terms(dataset[name].variable))
        if source and term == "eta":
            doubts.append(f"The sea surface is taken as level, since {cause}. Keep that variable.")
        elif source and (stated_by_cf or term != "p0"):
            return cause
        terms[term] = _Constant(xr.Variable((), _STANDARD_PRESSURE if term == "p0" else 0.0))
    return Formula(
        kind="depth" if start == "ocean_double_sigma" else kind,  # CF's own counts downwards
        function=function,
        terms=terms,
        names=tuple(sources[term] for term in terms if sources.get(term) in dataset.variables),
        bounds={key: term for key, term in terms.items() if key in ("ps", "orog", "eta", "depth")},
        doubts=tuple(doubts),
    )


def _grib(dim: str, variable: xr.Variable, lookup: Lookup) -> Formula | str | None:
    """Half-level coefficients in an attribute, as cfgrib gives them."""
    dataset = lookup.dataset
    if "GRIB_pv" not in variable.attrs or dim not in dataset.variables:
        return None
    half = np.reshape(np.asarray(variable.attrs["GRIB_pv"], float), (2, -1))
    number = dataset[dim].values.astype(int)
    ap, b = (
        _Constant(xr.Variable(dim, (coefficient[number - 1] + coefficient[number]) / 2))
        for coefficient in half
    )
    if (name := _first(dataset, "sp", "ps", "lnsp")) not in dataset.variables:
        return f"the levels {dim!r} are worked out from 'sp' or 'lnsp', which the Dataset lacks"
    ps = _FromLogarithm(lookup.term(name)) if name == "lnsp" else _quantity("ps", name, lookup, "")
    return Formula(
        kind="pressure",
        function=_FORMULAS[2][3],
        terms={"ap": ap, "b": b, "ps": ps},
        names=(name,),
        bounds={"ps": ps},
    )


@dataclass(frozen=True)
class _FromLogarithm:
    term: Deferred

    def __call__(self) -> xr.Variable:
        return xr.Variable(self.term().dims, np.exp(self.term().values))


def _wrf(dim: str, lookup: Lookup) -> list[Formula | str | None]:
    """Each is a base state plus a perturbation."""
    formulas: list[Formula | str | None] = []
    for kind, goal, names, bound in (
        ("pressure", "Pa", ("P", "PB"), ("ps", "PSFC")),
        ("altitude", "m", ("PH", "PHB"), ("orog", "HGT")),
    ):
        if not dim.startswith("bottom_top"):
            break
        if not {*names} <= {*lookup.dataset.variables}:
            formulas.append(f"its {kind} is {' + '.join(names)}, which the Dataset lacks")
            continue
        terms = {term: lookup.term(term) for term in names}
        known = [bound[1]] if bound[1] in lookup.dataset.variables else []
        bounds = {bound[0]: Quantity(lookup.term(bound[1]), goal, bound[1])} if known else {}
        function = np.add if kind == "pressure" else _geopotential_height
        formulas.append(
            Formula(
                kind=kind, function=function, terms=terms, names=(*names, *known), bounds=bounds
            )
        )
    return formulas


def _geopotential_height(first: Any, second: Any) -> Any:
    return (first + second) / 9.81  # WRF's own constant, with which the lowest equals HGT


def formulas_of(
    name: str, dim: str, variable: xr.Variable, lookup: Lookup
) -> tuple[list[Formula], list[str]]:
    """The formulas for the coordinate ``name`` of a state ``variable``, and why others cannot be
    had.
    """
    try:
        outcomes = [_cf(name, dim, lookup) or _grib(dim, variable, lookup), *_wrf(dim, lookup)]
    except (IndexError, ValueError) as error:
        raise InputError(
            f"The levels {name!r} cannot be worked out ({error}). Correct their attributes, or "
            "name a coordinate of real levels with ds.da.configure(coords={'vertical': ...})."
        ) from None
    return [k for k in outcomes if isinstance(k, Formula)], [
        k for k in outcomes if isinstance(k, str)
    ]
