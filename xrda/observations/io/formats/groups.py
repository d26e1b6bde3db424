"""NetCDF groups as plain Datasets."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

_WORST_ACCEPTED = {"PreQC": 3, "QualityMarker": 3, "EffectiveQC": 0}


def _ioda(tree: xr.DataTree) -> xr.Dataset:
    """JEDI's layout: a group for each kind of thing that is known about the values."""
    variables = {str(name): variable for name, variable in tree.to_dataset().variables.items()}
    for node in list(tree.subtree)[1:]:
        for key, contents in node.to_dataset(inherit=False).variables.items():
            contents = contents.to_base_variable().copy(deep=False)
            name = str(key) if node.name in ("MetaData", "ObsValue") else f"{node.name}/{key}"
            if node.name == "ObsValue":
                others = ("ObsError", *_WORST_ACCEPTED)
                contents.attrs["ancillary_variables"] = [f"{group}/{key}" for group in others]
            elif node.name == "ObsError":
                contents.attrs["standard_name"] = f"{key} standard_error"
            elif node.name in _WORST_ACCEPTED:
                codes = np.unique(contents.values[contents.notnull().values])
                words = np.where(
                    (codes >= 0) & (codes <= _WORST_ACCEPTED[node.name]), "good", "bad"
                )
                contents.attrs |= {"flag_values": codes, "flag_meanings": " ".join(words)}
            elif name == "height":
                contents.attrs.setdefault("standard_name", "altitude")  # it is from sea level
            elif node.name != "MetaData":
                contents.attrs["xrda_role"] = "unused: another system's diagnostic"
            variables[name] = contents
    return xr.Dataset(variables)


def flattened(tree: xr.DataTree) -> Iterator[tuple[str, xr.Dataset]]:
    """One Dataset if the groups' variables fit together, and else one for each last group."""
    if "ObsValue" in tree.children:
        yield "", _ioda(tree)
        return
    parts = [node.to_dataset(inherit=False) for node in tree.subtree]
    names = [name for part in parts for name in part.data_vars]
    sizes = {item for part in parts for item in part.sizes.items()}
    if len(set(names)) == len(names) and len(dict(sizes)) == len(sizes):
        try:
            yield "", xr.merge(parts, join="exact", compat="equals")
            return
        except ValueError:  # the groups have coordinates of their own
            pass
    for leaf in tree.leaves:
        nodes = *reversed(leaf.parents), leaf
        variables = {k: v for node in nodes for k, v in node.to_dataset().variables.items()}
        yield f"group {leaf.path!r} of ", xr.Dataset(variables)
