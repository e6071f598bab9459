"""An initializer and a stream mixer for JAX, as pure functions."""

from gds_array import _names
from gds_array.nn._jax import apply_mixer, init_mixer, initializer

__all__ = ["apply_mixer", "init_mixer", "initializer"]

_names.publish(__name__)
