"""Pictures of a network. Importing this loads Matplotlib.

The names below are what `ctm_baselines` may import from this folder. They are not public.
"""

from .layout import main_route
from .loads import load_picture
from .rendering import DENSITY_COLOURS, DENSITY_LABEL, Renderer, density_scale

__all__ = [
    "DENSITY_COLOURS",
    "DENSITY_LABEL",
    "Renderer",
    "density_scale",
    "load_picture",
    "main_route",
]
