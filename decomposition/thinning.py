"""Thinning out the states at which a master problem is solved."""

import numpy as np

from treekkt.runtime.arrays import Array


def thin(points: Array, span: Array, rho: float) -> Array:
    """Representatives such that every point is within ``rho * span`` of one, in each component.

    The point with the most uncovered neighbours is taken first. Where `span` is infinite, the points' own is used.
    """
    from scipy.spatial import KDTree

    points = np.unique(points, axis=0) if points.shape[1] else points[:1]
    if len(points) == 1 or rho == 0:
        return points
    span = np.where(np.isfinite(span), span, np.ptp(points, axis=0))
    scaled = points / np.where(span > 0, span, 1)
    near = KDTree(scaled).query_ball_point(scaled, rho, p=np.inf)
    degree, uncovered, chosen = np.array([len(listed) for listed in near]), np.ones(len(points), bool), []
    while uncovered.any():
        chosen.append(int(np.argmax(degree * uncovered)))
        for point in near[chosen[-1]]:
            if uncovered[point]:
                uncovered[point] = False
                degree[near[point]] -= 1
    return np.asarray(points[np.sort(chosen)])
