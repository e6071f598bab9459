"""A user who has NumPy alone. A type checker must refuse the lines marked `# rejected`, and no others."""

from typing import Any, assert_type

import numpy as np
from numpy.typing import NDArray

import gds_array as gds
from gds_array import Errors
from gds_array.linalg import QR

x: NDArray[np.float64] = np.eye(4)

assert_type(gds.random_orthogonal(4), NDArray[Any])
assert_type(gds.random_orthogonal(4, (2, 3), rng=7, det=1, dtype=np.float32), NDArray[Any])
assert_type(gds.random_orthogonal(np.int64(4), x.shape, rng=np.random.default_rng()), NDArray[Any])
assert_type(gds.random_orthogonal(4, rng=np.random.SeedSequence(1), max_angle=1), NDArray[Any])
assert_type(gds.ones_basis(4), NDArray[Any])
assert_type(gds.rotate(x, 10, keep=[1, 2, 3, 4], rng=[1, 2]), NDArray[Any])
assert_type(gds.rotate([[1.0, 2.0], [3, 4]]), NDArray[Any])
assert_type(gds.rotate(x=[x[0], x[1]], axis=-1), NDArray[Any])
assert_type(gds.symmetric_3x3(0.5, root="smaller"), NDArray[Any])
assert_type(gds.from_eigenvalues([1, 1j, -1j]), NDArray[Any])
assert_type(gds.from_block([[1]], basis=gds.ones_basis(2)), NDArray[Any])
assert_type(gds.linalg.block_diag(x, [[1]]), NDArray[Any])
assert_type(gds.regular_hadamard(4), NDArray[Any])
assert_type(gds.regular_hadamard_transform(x, 4), NDArray[Any])
assert_type(gds.rotate_circulant([1, 2, 3], rng=0, inverse=True), NDArray[Any])
assert_type(gds.sample_with_moments(9, [0, 0, 0, 0], x), NDArray[Any])
assert_type(gds.linalg.kron_apply([x, [[1]]], x), NDArray[Any])
assert_type(gds.errors(x), Errors[NDArray[Any]])
assert_type(gds.linalg.qr(x), QR[NDArray[Any]])
rotated: NDArray[np.float64] = gds.rotate(x)
q, r = gds.linalg.qr(x)
with gds.use_kernels(False):
    worst: float = gds.errors(q @ r).rows.max()

gds.rotate("hello")  # rejected
gds.rotate({"a": 1.0})  # rejected
gds.rotate(None)  # rejected
gds.rotate(x).nonsense()  # rejected
gds.rotate(x, rng="seed")  # rejected
gds.rotate(x, rng=0.5)  # rejected
gds.rotate(x, axes=0)  # rejected
gds.random_orthogonal(4.0)  # rejected
gds.random_orthogonal(4, rng=1).numpy()  # rejected
gds.random_orthogonal(4, xp="numpy")  # rejected
gds.random_orthogonal(4, seed=1)  # rejected
gds.symmetric_3x3(0.5, root="middle")  # rejected
gds.sample_with_moments(9, [0], [[1]], [[1]])  # rejected
print(gds.errors(x).diagonal)  # rejected
print(gds.nn.tensorflow)  # rejected
