"""The sampler as one opaque operator for `torch.compile`, which takes minutes to trace it."""

import torch

from gds_array import _kernels
from gds_array._backends import select
from gds_array._backends.namespace import Namespace
from gds_array._core import sequence
from gds_array._core.sequence import Recipe
from gds_array._typing import Array, Key


@torch.library.custom_op("gds_array::draw", mutates_args=())
def _draw(
    key: torch.Tensor, start: list[int], shape: list[int], det: int, dtype: torch.dtype, device: torch.device
) -> torch.Tensor:
    xp, recipe = select.for_request(torch, dtype, device), Recipe(len(shape) == 3, shape[1], det)
    path = _kernels.select(xp, recipe) or sequence
    with xp.scope():
        out: torch.Tensor = path.generate(
            xp, recipe, tuple(key.tolist()), start[0] << 32 | start[1], shape[0]
        )
    # Inductor assumes a dense result that starts its storage.
    return out.clone(memory_format=torch.contiguous_format) if out.storage_offset() else out.contiguous()


@_draw.register_fake
def _(
    _key: Array, _start: list[int], shape: list[int], _det: int, dtype: torch.dtype, device: torch.device
) -> Array:
    return torch.empty(shape, dtype=dtype, device=device)


def draw(xp: Namespace, recipe: Recipe, key: Key, start: int, count: int) -> Array:
    words = torch.tensor(key, dtype=torch.int64, device="cpu") if isinstance(key, tuple) else key
    return _draw(
        words,
        [start // 2**32, start % 2**32],
        [count, *recipe.shape],
        recipe.det,
        xp.named(xp.result),
        xp.device,
    )
