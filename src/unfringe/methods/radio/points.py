"""Whether the sky holds unresolved sources, which wavelets alone would blur."""

import ducc0
import numpy as np

from unfringe.methods.radio.problem import RadioProblem
from unfringe.operators.circulant import edge_taper


def has_point_sources(problem: RadioProblem, variance: float) -> bool:
    """True if the signal on the longest baselines is plain, and hardly falls with length.

    It is measured on the transform of the dirty image, where all the data are averaged.
    """
    grid, sample, density = problem.grid, problem.survey.sample, problem.toeplitz.sharp
    taper = edge_taper(grid.shape)
    power = np.abs(ducc0.fft.r2c(problem.sums.dirty / problem.total_weight * taper)) ** 2
    noise = problem.pixel_noise(variance) ** 2 * np.sum(taper**2) * density
    length = np.hypot(np.fft.fftfreq(grid.shape[0])[:, None], np.fft.rfftfreq(grid.shape[1]))
    length /= min(np.quantile(np.hypot(sample.u, sample.v), 0.99) * grid.pixel, 0.5) or 1
    rings = (length > 0.5) & (length < 0.7), (length > 0.75) & (length < 1)
    middle, outer = (
        (power - noise)[ring].sum() / ((density[ring] ** 2).sum() or 1) for ring in rings
    )
    # The taper ties neighbouring cells together, which doubles the scatter.
    scatter = 2 * np.linalg.norm(noise[rings[1]]) / ((density[rings[1]] ** 2).sum() or 1)
    return bool(outer > 0.6 * middle and outer > 5 * scatter)
