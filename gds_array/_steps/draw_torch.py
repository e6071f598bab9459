"""A draw as one opaque operator, which tracers can follow where they would miss a kernel's work.

Exported programs name the operator and its schema, so both are frozen.
"""

import math
from typing import Any

import array_api_compat.torch
import torch

from gds_array._arguments.keys import Positions
from gds_array._backends.base import Backend
from gds_array._backends.torch import Torch
from gds_array._core.sequence import Item, Matrices, Normals, Panel
from gds_array._errors import ReplayError
from gds_array._steps import draw_eager
from gds_array._typing import Array, Index, Seed

_LIBRARY = torch.library.Library("gds_array", "DEF")
# The key is read on the host, so a CUDA graph would replay one draw. Before 2.8 there is no tag for that.
_TAGS = [
    getattr(torch.Tag, tag) for tag in ("pt2_compliant_tag", "cudagraph_unsafe") if hasattr(torch.Tag, tag)
]
# `key` and `start` are (high, low) words. `shape` is a count and an item's shape, which tells its kind:
# normals have one axis, and matrices two equal ones. A panel has (longest + 1, width), which always differ,
# since `longest` and `width` are multiples of `PANEL_GRAIN`.
_LIBRARY.define(
    "draw(Tensor key, SymInt[] start, SymInt[] shape, SymInt det, ScalarType dtype, Device device) -> Tensor",
    tags=_TAGS,
)


def _item(shape: list[int], det: int) -> Item:
    if len(shape) == 1:
        return Normals(shape[0])
    return Matrices(shape[0], det) if shape[0] == shape[1] else Panel(shape[0] - 1, shape[1])


def _run(
    key: Array, start: list[int], shape: list[int], det: int, dtype: torch.dtype, device: torch.device
) -> Array:
    # Whatever traces the caller, the operator's body runs eagerly, on real tensors.
    backend = Torch.shared(array_api_compat.torch, device, "eager")
    if backend.memory.is_capturing():
        raise ReplayError(
            "a compiled or transformed draw must be outside a CUDA graph, whose replays would repeat it"
        )
    item = _item(shape[1:], det)
    high, low = key.tolist()
    positions = Positions(Seed(high << 32 | low), Index(start[0] << 32 | start[1]), (shape[0],))
    backend = backend.using(backend.dtypes.name(dtype))
    out = draw_eager.items(backend, item, positions)
    # Inductor assumes a dense result that starts its storage.
    return out.clone(memory_format=torch.contiguous_format) if out.storage_offset() else out.contiguous()


def _fake(
    _key: Array, _start: list[int], shape: list[int], _det: int, dtype: torch.dtype, device: torch.device
) -> Array:
    return torch.empty(shape, dtype=dtype, device=device)


def _mapped(_info: Any, axes: tuple[Any, ...], keys: Array, *others: Any) -> tuple[Array, int]:
    return torch.stack([torch.ops.gds_array.draw(key, *others) for key in keys.unbind(axes[0])]), 0


torch.library.register_vmap("gds_array::draw", _mapped, lib=_LIBRARY)
_LIBRARY.impl("draw", _run, "CompositeExplicitAutograd")
torch.library.register_fake("gds_array::draw", _fake, lib=_LIBRARY)


def items(backend: Backend, item: Item, positions: Positions) -> Array:
    key, start, size = positions.key, positions.start, positions.size
    assert isinstance(start, int)  # Only JAX traces it.
    if isinstance(key, int):
        key = torch.tensor([key // 2**32, key % 2**32], dtype=torch.int64, device="cpu")
    shape = item.shape()
    drawn = torch.ops.gds_array.draw(
        key,
        [start // 2**32, start % 2**32],
        [math.prod(size), *shape],
        item.det if isinstance(item, Matrices) else 0,
        backend.dtypes.named(backend.result),
        backend.device,
    )
    return drawn.reshape(*size, *shape)
