"""PyTorch layers that keep means and norms exactly."""

from gds_array.nn._torch import Mixer, RandomRotation, orthogonal_gds, orthogonal_gds_

__all__ = ["Mixer", "RandomRotation", "orthogonal_gds", "orthogonal_gds_"]

# Pickles then name this module, which will not move.
Mixer.__module__ = RandomRotation.__module__ = __name__
