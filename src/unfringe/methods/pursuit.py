"""GeLMA as an imaging method, and its use on visibilities."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

from unfringe.methods.iteration import Iteration
from unfringe.methods.maps import radio_maps
from unfringe.methods.outcome import conclude
from unfringe.methods.radio.data.noise import NoiseEstimator
from unfringe.methods.radio.data.summary import summarise
from unfringe.methods.radio.measurement.grids import radio_grid
from unfringe.methods.sources.spectra import complex_visibilities
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result, fit_table
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, as_stream
from unfringe.operators.beam import beam_of_baselines
from unfringe.operators.fourier import Gridder
from unfringe.operators.linear import Linear, stacked
from unfringe.solvers.basis_pursuit import STRENGTH, BasisPursuit


@dataclass(frozen=True, eq=False)
class Pursuit:
    """A system Ax = y with noise `sigma` in each real datum."""

    operator: Linear
    data: Array
    sigma: float
    positive: bool
    job: Job
    iterations: int = 20_000

    def solve(self) -> tuple[Array, bool, Array]:
        """x, whether it reached the noise, and χ² per datum as it went."""
        settings, count = self.job.settings, len(self.data) * (1 + np.iscomplexobj(self.data))
        unit = count * self.sigma**2 or float(np.linalg.norm(self.data)) ** 2
        solver = BasisPursuit(
            self.operator,
            self.data,
            strength=settings.prior_weight or STRENGTH,
            bound=self.sigma * np.sqrt(count + 3 * np.sqrt(2 * count)),
            tolerance=settings.tolerance or 1e-7,
            positive=self.positive,
            tuned=settings.solver != "paper",
        )

        def chi2() -> float:
            return float(np.linalg.norm(solver.solver.residual)) ** 2 / unit

        limit = settings.iterations or self.iterations
        iteration = Iteration(solver, solver.step, chi2, limit).run(self.job)
        if not (iteration.converged or self.job.stopped):
            self.job.warn(
                "poor_fit",
                "GeLMA did not reach the noise: the scene is not sparse on this grid, or the "
                "noise is above what is stated.",
            )
        last = np.linalg.norm(self.data - self.operator.forward(solver.x)) ** 2 / unit
        return solver.x, iteration.converged, np.append(iteration.history[:-1], last)

    def resample(self, generator: np.random.Generator) -> Array:
        """x for the data plus fresh noise, which then hold twice the variance."""
        noise = generator.standard_normal(self.data.view(float).shape).view(self.data.dtype)
        data, sigma = self.data + self.sigma * noise, self.sigma * np.sqrt(2)
        return replace(self, data=data, sigma=sigma, job=self.job.for_task()).solve()[0]


def image_visibilities(data: Visibilities | OpticalData, job: Job) -> Result:
    """The sky of least ℓ1 norm, by GeLMA stopped at the noise."""
    radio = isinstance(data, Visibilities)
    data = complex_visibilities(data, job) if isinstance(data, OpticalData) else data
    summary = summarise(as_stream(data), job)
    grid, root = radio_grid(summary, job), np.sqrt(data.weight)
    wide = grid.w_phase(data.w) > 1e-3
    fourier = Gridder(grid, data.u, data.v, data.w if wide else None, 1e-7, job.threads)
    operator = LinearOperator(
        (len(data), grid.shape[0] * grid.shape[1]),
        matvec=lambda x: root * fourier.forward(x.reshape(grid.shape)),
        rmatvec=lambda y: fourier.adjoint(root * y).ravel(),
        dtype=complex,
    )
    sigma, positive = 1.0, job.settings.positivity is not False
    if data.sigma is None:
        sigma = float(np.sqrt(NoiseEstimator(summary, grid).variance()))
    system = Linear(operator, stack=True), stacked(root * data.values)
    pursuit = Pursuit(*system, sigma, positive, job, iterations=2000)
    x, converged, history = pursuit.solve()
    image, beam = x.reshape(grid.shape), beam_of_baselines(data.u, data.v)
    model, share = fourier.forward(image), data.weight / data.weight.sum()
    dirty, psf, residual = (
        fourier.adjoint(share * part) for part in (data.values, 1, data.values - model)
    )
    return conclude(
        job,
        data.observation,
        image,
        lambda generator: pursuit.resample(generator).reshape(grid.shape),
        grid=grid,
        chi2={"vis": float(history[-1])},
        converged=converged,
        unit="Jy/pixel" if radio else "",
        beam=beam,
        maps=radio_maps(grid, dirty, psf, residual, image, beam),
        fits={"vis": fit_table(data.u, data.v, data.values, model, sigma / root)},
        history=history,
    )
