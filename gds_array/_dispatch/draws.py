"""Random matrices on one device."""

from gds_array._backends.base import Backend
from gds_array._core import planes
from gds_array._core.sequence import Matrices, Normals, Stretch
from gds_array._dispatch import paths
from gds_array._typing import Array


def matrices(backend: Backend, stretch: Stretch, item: Matrices, max_angle: float | None) -> Array:
    """Uniform matrices, or the small rotations that are made from them."""
    n = item.n
    if max_angle is None or n == 1:
        return paths.draw(backend, item, stretch)
    with backend.scope():
        if n == 2:  # there is no plane to turn
            return backend.cast(backend.zeros((*stretch.size, 1, 1)) + backend.eye(n), backend.result)
        work = backend.using(backend.working)
        uniform = paths.draw(work, Matrices(n), stretch)
        normals = paths.draw(work, Normals((n - 1) // 2 * 2), stretch)
        return backend.cast(work.run(planes.small_rotations, uniform, normals, max_angle), backend.result)
