"""Areas of use: a kernel density of fixes, and the outlines that hold half and 95% of it."""

from dataclasses import dataclass

import contourpy
import numpy as np
from scipy.ndimage import gaussian_filter

LEVELS = (0.5, 0.95)
_FEWEST_FIXES = 10
_CELLS = 160


@dataclass(frozen=True)
class Area:
    level: float
    size: float
    polygons: list[list[np.ndarray]]  # each an outer ring [corner, 2] and its holes


def areas_of(points: np.ndarray) -> list[Area]:
    """One for each of `LEVELS`, or none if the fixes [fix, 2] are too few."""
    if len(points) < _FEWEST_FIXES or not np.ptp(points, axis=0).any():
        return []
    x, y, density = kernel_density(points)
    ranked = np.sort(density, axis=None)[::-1]
    outlines = contourpy.contour_generator(x, y, density.T, fill_type="OuterOffset")
    areas = []
    for level, cells in zip(LEVELS, np.searchsorted(ranked.cumsum(), LEVELS), strict=True):
        corners, offsets, *_ = outlines.filled(0.999 * ranked[cells], 2)
        polygons = [
            np.split(np.asarray(own), np.asarray(ends)[1:-1])
            for own, ends in zip(corners, offsets, strict=True)
        ]
        areas.append(Area(level, (cells + 1) * (x[1] - x[0]) * (y[1] - y[0]), polygons))
    return areas


def kernel_density(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres of a grid's cells along x and y, and [x, y] each cell's share of the use."""
    # Half the usual reference bandwidth, which is made for one hump and would blur dens and trails.
    spread = np.sqrt(points.clip(*np.quantile(points, [0.01, 0.99], axis=0)).var(axis=0).mean())
    bandwidth = 0.5 * (spread or points.std(axis=0).max()) * len(points) ** (-1 / 6)
    low, high = corners_of(points) + np.array([[-4], [4]]) * bandwidth
    counts, x, y = np.histogram2d(points[:, 0], points[:, 1], _CELLS, np.transpose([low, high]))
    density = gaussian_filter(counts, bandwidth * _CELLS / (high - low), mode="constant")
    return (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, density / density.sum()


def corners_of(points: np.ndarray) -> np.ndarray:
    """[2, 2] of a box around the points, but for wild ones that would shrink the rest to a dot."""
    low, high = np.nanquantile(points, [0.002, 0.998], axis=0, method="nearest")
    margin = (high - low).max() / 2
    near = points[((points >= low - margin) & (points <= high + margin)).all(axis=1)]
    return np.array([near.min(axis=0), near.max(axis=0)])
