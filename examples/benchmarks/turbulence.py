"""Two-level surface quasi-geostrophic turbulence (Tulloch and Smith, 2009).

The state is the temperature on the ground and on a lid, in a doubly periodic square with a jet.
Everything between them follows in geostrophic and hydrostatic balance.
"""

from functools import cache

import numpy as np
import xarray as xr
from scipy import fft

from examples.benchmarks.synthetic import Case

CELLS, PADDED = 64, 96  # products are formed on the finer grid, against aliasing
SIDE, LID, CORIOLIS, BUOYANCY, JET_SPEED = 2e7, 1e4, 1e-4, 1e-2, 20.0  # SI units
STEP, STEPS, RELAXATION, DAMPING = 1800.0, 12, 864000.0, 43200.0  # seconds; 12 steps are 6 hours
KELVIN = CORIOLIS * 300 / 9.8
KM = np.arange(CELLS) * SIDE / CELLS / 1e3
DIMS = ("member", "height", "y", "x")

HALF = CELLS // 2
kx, ky = np.meshgrid(*(2 * np.pi * f(CELLS, SIDE / CELLS) for f in (fft.rfftfreq, fft.fftfreq)))
K = np.hypot(kx, ky)
D_X, D_Y = (1j * kx).astype("c8"), (1j * ky).astype("c8")
MU = np.maximum(K * BUOYANCY * LID / CORIOLIS, 1e-3)
FAR, NEAR = (np.where(K > 0, LID / MU / f(MU), 0).astype("f4") for f in (np.sinh, np.tanh))
DAMP = np.exp(-STEP / DAMPING * (K / (np.pi * CELLS / SIDE)) ** 8).astype("f4")
DAMP[HALF] = DAMP[:, -1] = 0
amplitude = -JET_SPEED / 2 * BUOYANCY / CORIOLIS / np.tanh(np.pi / SIDE * BUOYANCY * LID / CORIOLIS)
JET = fft.rfft2(np.outer(amplitude * np.cos(2e3 * np.pi * KM / SIDE), np.ones(CELLS))).astype("c8")


def on_grid(spectrum: np.ndarray) -> np.ndarray:
    padded = np.zeros((*spectrum.shape[:-2], PADDED, HALF), "c8")
    padded[..., :HALF, :], padded[..., -HALF:, :] = np.split(spectrum[..., :-1], 2, axis=-2)
    return fft.irfft(fft.ifft(padded, axis=-2, overwrite_x=True), PADDED, axis=-1)


def tendency(q: np.ndarray) -> np.ndarray:
    ground, lid = q[..., 0, :, :], q[..., 1, :, :]
    stream = np.stack([FAR * lid - NEAR * ground, NEAR * lid - FAR * ground], -3)
    advection = on_grid(D_X * stream) * on_grid(D_Y * q) - on_grid(D_Y * stream) * on_grid(D_X * q)
    advection = fft.fft(fft.rfft(advection)[..., : HALF + 1], axis=-2)
    advection = np.concatenate([advection[..., :HALF, :], advection[..., -HALF:, :]], -2)
    return (JET - q) / np.float32(RELAXATION) - advection * np.float32((PADDED / CELLS) ** 2)


def advance(theta: np.ndarray) -> np.ndarray:
    """Six hours on, for temperatures over (..., level, y, x)."""
    if theta.ndim == 4 and len(theta) > 2:  # two members at a time stay in the cache
        return np.concatenate([advance(theta[i : i + 2]) for i in range(0, len(theta), 2)])
    q, h = fft.rfft2((theta / KELVIN).astype("f4")), np.float32(STEP)
    for _ in range(STEPS):
        a = tendency(q)
        b = tendency(q + h / 2 * a)
        c = tendency(q + h / 2 * b)
        q = DAMP * (q + h / 6 * (a + 2 * b + 2 * c + tendency(q + h * c)))
    return fft.irfft2(q).astype(float) * KELVIN


@cache
def nature(count: int = 800) -> np.ndarray:
    """States of one free run, six hours apart. 800 take half a minute."""
    noise = 100 * np.random.default_rng(0).standard_normal((2, CELLS, CELLS))
    states = [KELVIN * (fft.irfft2(JET) + noise)]
    for _ in range(300 + count):
        states.append(advance(states[-1]))
    return np.array(states[301:], "f4").astype(float)


def balanced_ensemble(
    start: int = 50, members: int = 32, levels: int = 6, states: int = 800
) -> xr.Dataset:
    """Height, temperature and winds of a 60-hour ensemble forecast, on 6 x 48 x 48 cells."""
    run = nature(states)
    theta = run[start] + 0.08 * (
        run[np.linspace(120, states - 1, members).astype(int)] - run.mean(0)
    )
    for _ in range(10):
        theta = advance(theta)
    ground, lid = np.moveaxis(fft.rfft2(theta / KELVIN)[:, :, None] * (K > 0), 1, 0)
    z = np.linspace(0, 1, levels)[:, None, None]
    stream = LID / MU * (lid * np.cosh(MU * z) - ground * np.cosh(MU * (1 - z))) / np.sinh(MU)
    t = KELVIN * (lid * np.sinh(MU * z) + ground * np.sinh(MU * (1 - z))) / np.sinh(MU)
    spectra = {"z": stream * CORIOLIS / 9.8, "t": t, "u": -D_Y * stream, "v": D_X * stream}
    fields = {name: (DIMS, fft.irfft2(one)) for name, one in spectra.items()}
    whole = xr.Dataset(fields, {"height": z.ravel() * 10, "y": KM, "x": KM})
    return whole.isel(y=slice(8, 56), x=slice(0, 48))


NETWORKS = {  # variables, levels, columns
    "pressure": (["z"], [0], 400),
    "sondes": (["t", "u", "v"], slice(None), 120),
    "top": (["t"], [-1], 800),
}


def balanced_trial(ensemble: xr.Dataset, network: str, member: int) -> Case:
    """The prior, the observations and the truth. Errors are a quarter of the spread."""
    (names, levels, count), rng = NETWORKS[network], np.random.default_rng(member)
    truth, prior = ensemble.isel(member=member), ensemble.drop_isel(member=member)
    y, x = (
        xr.DataArray(i, dims="site")
        for i in np.divmod(rng.choice(48 * 48, count, replace=False), 48)
    )
    obs = (
        truth[names]
        .isel(height=levels)
        .isel(y=y, x=x)
        .to_dataframe()
        .reset_index()
        .drop(columns="site")
    )
    for name in names:
        error = float(np.sqrt(prior[name].isel(height=levels).var("member").mean())) / 4
        obs[name] += error * rng.standard_normal(len(obs))
        obs[f"{name}_error"] = error
    return Case(prior, obs, truth)
