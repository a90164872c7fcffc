"""A colour and a marker for each component, distinguishable with red-green colour blindness."""

import itertools
from functools import cache

import numpy as np
from matplotlib.colors import to_hex, to_rgb

GRAY = "#8c8c8c"  # the noise
# The six hues of Okabe and Ito (2008) that show on both white and black.
_BASE_COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
_MARKERS = "os^DvP<>p*h"
_EXTRA_COLOR_COUNT = 600
# Full vision, protanopia and deuteranopia in linear RGB (Viénot, Brettel and Mollon, 1999).
_COLOR_VISION_MATRICES = np.array(
    [
        np.eye(3),
        [[0.1124, 0.8876, 0], [0.1124, 0.8876, 0], [0.0040, -0.0040, 1]],
        [[0.2928, 0.7072, 0], [0.2928, 0.7072, 0], [-0.0223, 0.0223, 1]],
    ]
)
# Linear RGB to XYZ, relative to white.
_RGB_TO_XYZ = np.array(
    [[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0178, 0.1095, 0.8727]]
)


def _convert_to_lab(rgb: np.ndarray) -> np.ndarray:
    """Return CIELAB coordinates of (k, 3) sRGB colours under each vision, (3, k, 3)."""
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    x, y, z = np.moveaxis(
        np.cbrt((linear @ _COLOR_VISION_MATRICES.mT).clip(0, 1) @ _RGB_TO_XYZ.T), -1, 0
    )
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=-1)


def _compute_color_distances(lab_colors: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the distances of `lab_colors`, (3, k, 3), to `reference`, minimised over the visions.

    Full vision has weight 0.4, so that colours must be further apart in it.
    """
    return (np.linalg.norm(lab_colors - reference[:, None], axis=-1) * [[0.4], [1], [1]]).min(
        axis=0
    )


@cache
def _generate_extra_colors() -> list[str]:
    """Order a grid of colours so that each is the farthest from all before it, in any vision."""
    rgb_colors = np.array(list(itertools.product(np.linspace(0, 0.95, 13), repeat=3)))
    lab = _convert_to_lab(rgb_colors)[0]
    lightness = lab[:, 0]
    chroma = np.hypot(lab[:, 1], lab[:, 2])
    # Visible on both white and black, distinct from the grey of the noise, and not saturated.
    rgb_colors = rgb_colors[(lightness > 35) & (lightness < 80) & (chroma > 25) & (chroma < 80)]
    lab_colors = _convert_to_lab(rgb_colors)
    used_lab_colors = _convert_to_lab(np.array([to_rgb(color) for color in (GRAY, *_BASE_COLORS)]))
    min_distances = np.min(
        [
            _compute_color_distances(lab_colors, used_color)
            for used_color in used_lab_colors.swapaxes(0, 1)
        ],
        axis=0,
    )
    order = []
    for _ in range(_EXTRA_COLOR_COUNT):
        farthest_index = int(min_distances.argmax())
        order.append(farthest_index)
        min_distances = np.minimum(
            min_distances, _compute_color_distances(lab_colors, lab_colors[:, farthest_index])
        )
    return [to_hex(tuple(rgb_colors[index])) for index in order]


def get_component_color(component: int) -> str:
    """Return the colour of component `component`, whatever G is; 0 is the noise."""
    if component <= len(_BASE_COLORS):
        return (GRAY, *_BASE_COLORS)[component]
    extra_colors = _generate_extra_colors()
    return extra_colors[(component - len(_BASE_COLORS) - 1) % len(extra_colors)]


def get_component_marker(component: int) -> str:
    """Return the marker of component `component`; 0 is the noise."""
    return _MARKERS[(component - 1) % len(_MARKERS)] if component else "X"
