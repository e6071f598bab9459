"""Draws from a seed's sequence. Where a kernel cannot be called directly, an operator may stand for it."""

import math
from typing import Literal, TypeAlias

from gds_array._arguments.keys import Stretch
from gds_array._backends.base import Backend
from gds_array._core import planes
from gds_array._core.sequence import Item, Matrices, Normals
from gds_array._kernels.targets import Target
from gds_array._steps import draw_eager, gate
from gds_array._typing import Array

#: An operator is one opaque node of a graph. Its body is `draw_eager`, with a route of its own.
Route: TypeAlias = Literal["torch operator", "JAX operator"] | draw_eager.Route


def route(
    backend: Backend, target: Target | None, item: Item, count: int, *, is_on_host: bool, takes_operator: bool
) -> Route:
    """`is_on_host` says that the key and the positions are numbers, and not arrays."""
    if backend.mode == "eager" and is_on_host:
        return draw_eager.route(backend, target, item, count)
    if takes_operator and backend.library == "torch":
        # torch.compile would take minutes over the portable code, and torch.vmap cannot run it.
        needs_operator = backend.mode == "traced" or not is_on_host
        if needs_operator or target is not None:
            return "torch operator"
    elif takes_operator and count < draw_eager.MOST_OFFSETS:
        has_kernel = draw_eager.route(backend, target, item, count) in draw_eager.CPU_KERNELS
        if has_kernel:
            return "JAX operator"
    return draw_eager.route(backend, None, item, count)


def items(backend: Backend, item: Item, stretch: Stretch) -> Array:
    """Those of a stretch, in shape `(*stretch.size, *item.shape())` and the result's dtype."""
    is_on_host, count = stretch.is_on_host(), math.prod(stretch.size)
    is_direct = is_on_host and backend.mode == "eager"
    if is_direct:
        target = draw_eager.trusted_target(backend, item)
    else:  # torch.compile cannot ask the gate, and its graphs need not
        target = None if backend.traces_host_code else gate.installed(backend)
    takes_operator = not is_direct and stretch.offsets is None and backend.takes_operator(*stretch[:2])
    way = route(backend, target, item, count, is_on_host=is_on_host, takes_operator=takes_operator)
    if way == "torch operator":
        from gds_array._steps import draw_torch

        return draw_torch.items(backend, item, stretch)
    if way == "JAX operator":
        from gds_array._steps import draw_jax

        return draw_jax.items(backend, item, stretch)
    return draw_eager.follow(way, backend, item, stretch)


def matrices(backend: Backend, stretch: Stretch, item: Matrices, max_angle: float | None) -> Array:
    """Uniform matrices, or the small rotations that are made from them."""
    n = item.n
    if max_angle is None or n == 1:
        return items(backend, item, stretch)
    with backend.scope():
        if n == 2:  # there is no plane to turn
            return backend.cast(backend.zeros((*stretch.size, 1, 1)) + backend.eye(n), backend.result)
        work = backend.using(backend.working)
        uniform, normals = items(work, Matrices(n), stretch), items(work, Normals((n - 1) // 2 * 2), stretch)
        return backend.cast(work.run(planes.small_rotations, uniform, normals, max_angle), backend.result)
