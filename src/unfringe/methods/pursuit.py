"""GeLMA as an imaging method, and its use on visibilities."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

from unfringe.methods.radio.noise import NoiseGauge
from unfringe.methods.radio.problem import radio_grid
from unfringe.methods.radio.survey import survey
from unfringe.methods.sources.spectra import complex_visibilities
from unfringe.methods.uncertainty import draw_samples
from unfringe.model.job import Job
from unfringe.model.optical import OpticalData
from unfringe.model.result import Result, fit_table
from unfringe.model.types import Array
from unfringe.model.visibilities import Visibilities, as_stream
from unfringe.operators.beam import beam_of_baselines, restore
from unfringe.operators.fourier import Gridder
from unfringe.operators.linear import Linear, stacked
from unfringe.solvers.basis_pursuit import solve_system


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
        most, history = settings.iterations or self.iterations, []
        unit = count * self.sigma**2 or float(np.linalg.norm(self.data)) ** 2

        def watch(done: int, residual: float) -> bool:
            history.append(residual**2 / unit)
            if done % 50 == 0:
                self.job.report("imaging", done / most, history[-1])
            return self.job.stopped

        bound = self.sigma * np.sqrt(count + 3 * np.sqrt(2 * count))
        x, _, converged = solve_system(
            self.operator,
            self.data,
            strength=settings.prior_weight or 20,
            noise_bound=bound,
            positive=self.positive,
            tuned=settings.solver != "paper",
            iterations=most,
            tolerance=settings.tolerance or 1e-7,
            stop=watch,
        )
        if not (converged or self.job.stopped):
            self.job.warn(
                "GeLMA did not reach the noise: the scene is not sparse on this grid, or the "
                "noise is above what is stated."
            )
        history.append(float(np.linalg.norm(self.data - self.operator.forward(x))) ** 2 / unit)
        return x, converged, np.array(history)

    def resample(self, generator: np.random.Generator) -> Array:
        """x for the data plus fresh noise, which then hold twice the variance."""
        noise = generator.standard_normal(self.data.view(float).shape).view(self.data.dtype)
        again = replace(
            self,
            data=self.data + self.sigma * noise,
            sigma=self.sigma * np.sqrt(2),
            job=self.job.for_task(),
        )
        return again.solve()[0]


def image_visibilities(data: Visibilities | OpticalData, job: Job) -> Result:
    """The sky of least ℓ1 norm, by GeLMA stopped at the noise."""
    radio = isinstance(data, Visibilities)
    data = complex_visibilities(data, job) if isinstance(data, OpticalData) else data
    summary = survey(as_stream(data), job)
    grid, root = radio_grid(summary, job), np.sqrt(data.weight)
    wide = grid.w_phase(data.w) > 1e-3
    fourier = Gridder(grid, data.u, data.v, data.w if wide else None, 1e-7, job.threads)
    operator = LinearOperator(
        (len(data), grid.shape[0] * grid.shape[1]),
        matvec=lambda x: root * fourier.forward(x.reshape(grid.shape)),
        rmatvec=lambda y: fourier.adjoint(root * y).ravel(),
        dtype=complex,
    )
    sigma = (
        float(np.sqrt(NoiseGauge(summary, grid, wide, job.threads).variance()))
        if data.sigma is None
        else 1.0
    )
    pursuit = Pursuit(
        Linear(operator, stack=True),
        stacked(root * data.values),
        sigma,
        job.settings.positivity is not False,
        job,
        2000,
    )
    x, converged, history = pursuit.solve()
    image, beam = x.reshape(grid.shape), beam_of_baselines(data.u, data.v)
    model = fourier.forward(image)
    maps = {
        name: fourier.adjoint(data.weight * part) / data.weight.sum()
        for name, part in (("dirty", data.values), ("residual", data.values - model))
    }
    return Result(
        image=image,
        grid=grid,
        chi2={"vis": float(history[-1])},
        converged=converged,
        unit="Jy/pixel" if radio else "",
        beam=beam,
        maps=maps | {"restored": restore(image, grid, beam) + maps["residual"]},
        fits={"vis": fit_table(data.u, data.v, data.values, model, sigma / root)},
        history=history,
        samples=draw_samples(
            lambda generator: pursuit.resample(generator).reshape(grid.shape), image, job
        ),
        observation=data.observation,
    )
