"""A confined valley aquifer as a MODFLOW 6 model, with a prior and readings to match.

Install MODFLOW 6 with ``conda install -c conda-forge modflow6``, and ``pip install flopy``.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xrda

ROWS, COLUMNS, CELL, MONTHS = 12, 20, 100.0, 8
PIEZOMETERS = {"north": (2, 4), "west": (8, 3), "mid": (5, 9), "south": (10, 12), "east": (3, 15)}
WELL, PUMPING = (6, 11), 500.0  # m3/d, from the third month on
HEAD_ERROR = 0.05
# The places of these numbers in the files become markers.
STAND_INS = {"recharge": 0.000123, "storage": 0.0456}


def write_template(folder: Path) -> None:
    """The model's files, with $k, $recharge and $storage in place of the unknowns."""
    import flopy

    simulation = flopy.mf6.MFSimulation("valley", sim_ws=str(folder), verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation, nper=MONTHS, perioddata=[(30.0, 1, 1)] * MONTHS)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-4, inner_dvclose=1e-6, inner_maximum=200)
    model = flopy.mf6.ModflowGwf(simulation, modelname="valley")
    size = {"nrow": ROWS, "ncol": COLUMNS, "delr": CELL, "delc": CELL}
    flopy.mf6.ModflowGwfdis(model, top=30.0, botm=0.0, **size)
    flopy.mf6.ModflowGwfic(model, strt=50.0)
    flopy.mf6.ModflowGwfnpf(model, k={"filename": "k.txt", "data": np.ones((1, ROWS, COLUMNS))})
    flopy.mf6.ModflowGwfsto(
        model,
        storagecoefficient=True,
        ss=STAND_INS["storage"],
        steady_state={0: True},
        transient={1: True},
    )
    flopy.mf6.ModflowGwfrcha(model, recharge=STAND_INS["recharge"])
    river = [((0, row, COLUMNS - 1), 50.0) for row in range(ROWS)]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=river)
    flopy.mf6.ModflowGwfwel(model, stress_period_data={2: [((0, *WELL), -PUMPING)]})
    heads = [(name, "head", (0, *cell)) for name, cell in PIEZOMETERS.items()]
    flopy.mf6.ModflowUtlobs(model, continuous={"heads.csv": heads})
    simulation.write_simulation(silent=True)

    (folder / "k.txt").write_text("$k\n")
    for name, path in (("recharge", folder / "valley.rcha"), ("storage", folder / "valley.sto")):
        text = path.read_text()
        for spelling in (".8f", ".8E"):
            text = text.replace(format(STAND_INS[name], spelling), f"${name}")
        path.write_text(text)


def parameters(members: int, seed: int) -> xr.Dataset:
    """Log-normal conductivity (m/d), recharge (m/d) and storage. Row 0 is the northernmost."""
    rng = np.random.default_rng(seed)
    coords = {"y": CELL * np.arange(ROWS)[::-1], "x": CELL * np.arange(COLUMNS)}
    typical = xr.Dataset({"k": (("y", "x"), np.full((ROWS, COLUMNS), 15.0))}, coords)
    field = xrda.Exponential(range=1000, variance=0.6)
    return typical.da.sample(field, members=members, seed=rng, transform="log").assign(
        recharge=("member", rng.lognormal(np.log(4e-4), 0.25, members)),
        storage=("member", rng.lognormal(np.log(0.02), 0.5, members)),
    )


def readings(program: xrda.ExternalProgram, truth: xr.Dataset, seed: int) -> pd.DataFrame:
    """Heads that were read about once a month, on days that the model does not stop at."""
    rng, rows = np.random.default_rng(seed), []
    heads = program(truth).isel(member=0).to_dataframe("head")
    for site, series in heads.groupby("site"):
        days = np.sort(rng.uniform(30, 30 * MONTHS, MONTHS)).round()
        values = rng.normal(np.interp(days, series.time, series["head"]), HEAD_ERROR)
        rows.append(pd.DataFrame({"site": site.lower(), "time": days, "value": values}))
    return pd.concat(rows, ignore_index=True).assign(error=HEAD_ERROR)
