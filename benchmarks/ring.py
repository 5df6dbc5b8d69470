"""Measuring a ring, in the manner of EHT Collaboration (2019, paper IV)."""

import numpy as np
from scipy.ndimage import map_coordinates

from unfringe.model.types import Array


def measure_ring(image: Array, pixel: float) -> tuple[float, float, float]:
    """Diameter (in the unit of `pixel`), south over north brightness, and centre over ring.

    The centre is the point from which the radius of peak brightness varies least with angle.
    """
    angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)[:, None]
    radii = np.arange(5, 45, 0.5) / pixel
    weights = np.where(image > 0.3 * image.max(), image, 0)
    middle = [(index * weights).sum() / weights.sum() for index in np.indices(image.shape)]
    best = (np.inf, 0.0, 0.0, 0.0)
    for row in middle[0] + np.arange(-16, 17) / pixel:
        for column in middle[1] + np.arange(-16, 17) / pixel:
            spokes = [row + radii * np.cos(angles), column - radii * np.sin(angles)]
            profiles = map_coordinates(image, spokes, order=1)
            peaks, heights = radii[profiles.argmax(axis=1)], profiles.max(axis=1)
            south = np.cos(angles[:, 0]) < 0
            centre = map_coordinates(image, [[row], [column]], order=1)[0] / heights.mean()
            if centre < 0.8 and peaks.std() / peaks.mean() < best[0]:
                ratio = heights[south].mean() / heights[~south].mean()
                best = (peaks.std() / peaks.mean(), 2 * peaks.mean() * pixel, ratio, centre)
    return float(best[1]), float(best[2]), float(best[3])
