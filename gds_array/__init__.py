"""Orthogonal generalized doubly stochastic (g.d.s.) matrices on any Array API library.

Their rows and columns all sum to one, so they rotate data and keep its mean and its
covariance. The constructions follow Oderda, Smoktunowicz and Kozera, "On Constructing
Orthogonal Generalized Doubly Stochastic Matrices".
"""

# `_install` must come first: it notes the state of the source files before any other is read.
from gds_array import _install, _names, linalg, nn  # noqa: F401
from gds_array._api.blocks import from_block, ones_basis, ones_basis_from, to_block
from gds_array._api.circulant import rotate_circulant
from gds_array._api.diagnostics import Errors, errors, is_gds, is_orthogonal_gds
from gds_array._api.hadamard import regular_hadamard, regular_hadamard_transform
from gds_array._api.moments import sample_with_moments
from gds_array._api.nearest import nearest_gds, nearest_orthogonal
from gds_array._api.rotation import rotate
from gds_array._api.sampling import random_orthogonal
from gds_array._api.spectrum import from_angles, from_eigenvalues
from gds_array._api.symmetric import symmetric_3x3, symmetric_3x3_unstable
from gds_array._api.unconstrained import from_unconstrained
from gds_array._api.yang_baxter import kron_conjugate, scaled_swap, yang_baxter, yang_baxter_error
from gds_array._steps.gate import use_kernels

__version__ = "0.4.0"

__all__ = [
    "Errors",
    "errors",
    "from_angles",
    "from_block",
    "from_eigenvalues",
    "from_unconstrained",
    "is_gds",
    "is_orthogonal_gds",
    "kron_conjugate",
    "linalg",
    "nearest_gds",
    "nearest_orthogonal",
    "nn",
    "ones_basis",
    "ones_basis_from",
    "random_orthogonal",
    "regular_hadamard",
    "regular_hadamard_transform",
    "rotate",
    "rotate_circulant",
    "sample_with_moments",
    "scaled_swap",
    "symmetric_3x3",
    "symmetric_3x3_unstable",
    "to_block",
    "use_kernels",
    "yang_baxter",
    "yang_baxter_error",
]

_names.publish(__name__)
