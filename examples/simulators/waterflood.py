"""A five-spot waterflood as an OPM Flow deck, with a prior and well data to match.

Install Flow with ``apt install libopm-simulators-bin``, and ``pip install resfo``.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xrda

SIDE, CELL, REPORTS = 15, 30.0, 10
PRODUCERS = {"P1": (1, 1), "P2": (SIDE, 1), "P3": (1, SIDE), "P4": (SIDE, SIDE)}
MIDDLE = SIDE // 2 + 1
ERRORS = {"WBHP": 1.0, "WWCT": 0.03}  # bar, and a fraction


def _for_producers(line: str) -> str:
    return "\n".join(line.format(name=name, i=i, j=j) for name, (i, j) in PRODUCERS.items())


DECK = f"""RUNSPEC
DIMENS
{SIDE} {SIDE} 1 /
OIL
WATER
METRIC
START
1 JAN 2020 /
WELLDIMS
5 1 1 5 /
UNIFOUT
GRID
DX
{SIDE**2}*{CELL} /
DY
{SIDE**2}*{CELL} /
DZ
{SIDE**2}*10 /
TOPS
{SIDE**2}*2000 /
PORO
{SIDE**2}*0.2 /
PERMX
$permeability
/
COPY
PERMX PERMY /
PERMX PERMZ /
/
PROPS
SWOF
0.2 0.00 0.90 0
0.4 0.07 0.40 0
0.6 0.27 0.10 0
0.8 0.60 0.00 0
1.0 1.00 0.00 0 /
PVTW
250 1.0 4e-5 0.5 0 /
PVDO
1 1.03 2.0
900 0.95 2.0 /
DENSITY
850 1000 1 /
ROCK
250 4e-5 /
SOLUTION
EQUIL
2000 250 2500 0 /
SUMMARY
WBHP
/
WWCT
/
RPTONLY
SCHEDULE
WELSPECS
I1 G {MIDDLE} {MIDDLE} 1* WATER /
{_for_producers("{name} G {i} {j} 1* OIL /")}
/
COMPDAT
I1 2* 1 1 OPEN 2* 0.2 /
{_for_producers("{name} 2* 1 1 OPEN 2* 0.2 /")}
/
WCONINJE
I1 WATER OPEN BHP 2* 280 /
/
WCONPROD
{_for_producers("{name} OPEN LRAT 3* 50 1* 20 /")}
/
TSTEP
{REPORTS}*150 /
END
"""


def read_summary(folder: Path) -> pd.DataFrame:
    """The producers' pressures and water cuts at each of Flow's steps."""
    import resfo

    header = {key.strip(): values for key, values in resfo.read(folder / "FLOOD.SMSPEC")}
    quantities, wells = (
        np.char.strip(header[key].astype(str))
        for key in ("KEYWORDS", "WGNAMES" if "WGNAMES" in header else "NAMES")
    )
    records = resfo.read(folder / "FLOOD.UNSMRY")
    steps = np.array([values for key, values in records if key.strip() == "PARAMS"], dtype=float)
    days = steps[:, quantities == "TIME"].ravel()
    return pd.concat(
        [
            pd.DataFrame({"site": well, "quantity": quantity, "time": days, "value": values})
            for well, quantity, values in zip(wells, quantities, steps.T, strict=True)
            if well in PRODUCERS and quantity in ERRORS
        ],
        ignore_index=True,
    )


def program(folder: Path) -> xrda.ExternalProgram:
    template = folder / "template"
    template.mkdir(parents=True)
    (template / "FLOOD.DATA").write_text(DECK)
    command = ["flow", "FLOOD.DATA", "--threads-per-process=1", "--enable-terminal-output=false"]
    return xrda.ExternalProgram(
        command, folder / "runs", template=template, read=read_summary, timeout=120
    )


def parameters(members: int, seed: int) -> xr.Dataset:
    """Log-normal permeability, in millidarcy."""
    axis = CELL * np.arange(SIDE)
    typical = xr.DataArray(
        np.full((SIDE, SIDE), 200.0), {"y": axis, "x": axis}, name="permeability"
    )
    field = xrda.Exponential(range=300, variance=0.6)
    return typical.da.sample(field, members=members, seed=seed, transform="log")


def readings(simulator: xrda.ExternalProgram, truth: xr.Dataset, seed: int) -> pd.DataFrame:
    table = simulator(truth).isel(member=0, drop=True).to_dataframe("value").reset_index(drop=True)
    table = table[table.time % 150 == 0].reset_index(drop=True)
    error = table.quantity.map(ERRORS).to_numpy(dtype=float)
    return table.assign(value=np.random.default_rng(seed).normal(table.value, error), error=error)
