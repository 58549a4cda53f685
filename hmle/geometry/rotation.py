"""The three angles of an ellipsoid in 3-D, in degrees. docs/conventions.md has their picture."""

import numpy as np

ANGLES = ("azimuth", "dip", "roll")


def principal_axes(azimuth: float, dip: float, roll: float) -> np.ndarray:
    """A row for each of the three. Without any turn, they are x, y and z."""
    (cos_a, cos_d, cos_r), (sin_a, sin_d, sin_r) = (
        f(np.radians([azimuth, dip, roll])) for f in (np.cos, np.sin)
    )
    about_z = np.array([[cos_a, sin_a, 0], [-sin_a, cos_a, 0], [0, 0, 1]])
    downwards = np.array([[cos_d, 0, -sin_d], [0, 1, 0], [sin_d, 0, cos_d]])
    about_first = np.array([[1, 0, 0], [0, cos_r, sin_r], [0, -sin_r, cos_r]])
    return about_first @ downwards @ about_z


def angles_of(axes: np.ndarray) -> tuple[float, float, float]:
    """The inverse, for axes of either sign. The azimuth is from 0 to 180, and the others from −90 to 90."""
    first = axes[0] if axes[0, 1] >= 0 else -axes[0]
    azimuth = float(np.degrees(np.arctan2(first[1], first[0])))
    dip = float(np.degrees(np.arctan2(-first[2], np.hypot(*first[:2]))))
    across, up = principal_axes(azimuth, dip, 0)[1:] @ axes[1]
    return azimuth, dip, float((np.degrees(np.arctan2(up, across)) + 90) % 180 - 90)
