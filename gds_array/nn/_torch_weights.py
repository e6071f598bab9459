"""Torch weights that are orthogonal g.d.s.: a parametrization, and an initialiser."""

import math
import sys
import weakref
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from gds_array._api.entry import UNCHECKED, entry
from gds_array._api.nearest import nearest_orthogonal
from gds_array._api.sampling import random_orthogonal
from gds_array._arguments.call import Call
from gds_array._arguments.operands import SQUARES, Operand
from gds_array._backends import torch_tracing
from gds_array._core import diagnostics, unconstrained
from gds_array._steps import svd
from gds_array._steps.unconstrained import rotation
from gds_array._typing import Shape
from gds_array.nn import _mixing

M = TypeVar("M", bound=nn.Module)
_CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d


def _is_sharded(tensor: Tensor) -> bool:
    """Return whether it is a DTensor, as FSDP2's weights are outside a forward pass."""
    return hasattr(tensor, "device_mesh")


def _whole(tensor: Any) -> Any:
    return tensor.full_tensor() if _is_sharded(tensor) else tensor


def _sharded_like(whole: Tensor, like: Any) -> Any:
    """Shard the first rank's `whole` as `like` is sharded, so that the shards are parts of one matrix."""
    if not _is_sharded(like):
        return whole
    distribute = sys.modules["torch.distributed.tensor"].distribute_tensor
    return distribute(whole, like.device_mesh, like.placements)


def _matrix_shape(name: str, shape: Shape, groups: int | None = None) -> Shape:
    """Return the weight's shape as (..., n, n). `groups` is given if it is known to be a convolution's.

    A pointwise convolution, (out, in, 1, ...), is a matrix over the channels of each group.
    """
    is_pointwise = len(shape) > 2 and set(shape[2:]) == {1}
    if is_pointwise and (groups is not None or shape[1] > 1):
        n, groups = shape[1], groups or 1
        if shape[0] != groups * n:
            raise ValueError(
                f"{name} must be square, with as many output channels as input channels, got {shape}"
            )
        shape = (n, n) if groups == 1 else (groups, n, n)
    _mixing.order(name, shape)
    return shape


@entry(x=SQUARES, signs=Operand(1, sets_dtype=False))
def _signed_rotation(call: Call, x: Tensor, signs: Tensor) -> Any:
    backend = call.backend
    signs = 1 - 2 * backend.cast(signs < 0)  # Averaging a model's buffers leaves fractions.
    return call.finish(unconstrained.with_signs(backend, rotation(backend, x), signs))


@entry(a=SQUARES)
def _right_inverse(call: Call, a: Tensor) -> tuple[Tensor, Tensor]:
    backend, tolerance = call.backend, call.tolerance("a", a.shape[-1])
    valid = svd.errors_within(backend, a, tolerance)
    if not call.holds(valid):
        rule = "must be orthogonal g.d.s. (nearest_orthogonal repairs it)"
        error = diagnostics.worst_error(backend, a)
        call.require("the assigned matrix", valid, rule, error, label="an error of ")
    wide = call.backend.widest()
    return unconstrained.right_inverse(wide, wide.cast(a))


class _OrthogonalGDS(nn.Module):
    """The parametrization: `from_unconstrained`, times fixed signs that let it reach every valid matrix."""

    #: (..., n - 1), for matrices of shape (..., n, n).
    signs: Tensor

    def __init__(self, like: Tensor, matrix_shape: Shape) -> None:
        super().__init__()
        self.shape = tuple(like.shape)
        self.register_buffer("signs", like.new_ones(*matrix_shape[:-2], matrix_shape[-1] - 1))

    def _as_matrices(self, weight: Tensor) -> Tensor:
        *batch, m = self.signs.shape
        return weight.reshape(*batch, m + 1, m + 1)

    def forward(self, x: Tensor) -> Tensor:
        a: Tensor = _signed_rotation(UNCHECKED, self._as_matrices(_whole(x)), self.signs)
        return a.reshape(self.shape)

    @torch.no_grad()
    def right_inverse(self, a: Tensor) -> Tensor:
        if tuple(a.shape) != self.shape:
            raise ValueError(f"the assigned matrix must have shape {self.shape}, got {tuple(a.shape)}")
        x, signs = _right_inverse(UNCHECKED, self._as_matrices(a))
        self.signs = signs.to(self.signs)
        return x.to(a).reshape(self.shape)  # type: ignore[no-any-return]

    def reset_parameters(self) -> None:
        nn.init.ones_(self.signs)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # Format version 1 took a pointwise convolution for many 1 by 1 matrices, which have no signs.
        stored = state_dict.get(prefix + "signs")
        if stored is not None and stored.shape == (*self.shape[:-2], 0):
            state_dict[prefix + "signs"] = stored.new_ones(self.signs.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class _Constrained(parametrize.ParametrizationList):
    """The module that holds the parameter, and so is the one that can reset it or know its sharding."""

    def reset_parameters(self: Any) -> None:
        # At this scale the reflectors' vectors are about as long as a uniform matrix's.
        n = self[0].signs.shape[-1] + 1
        nn.init.normal_(self.original, std=math.sqrt(2 / n))

    @torch.no_grad()
    def right_inverse(self: Any, value: Tensor) -> None:
        if value.dtype != self.original.dtype:
            raise TypeError(f"the assigned matrix must have dtype {self.original.dtype}, got {value.dtype}")
        if _is_sharded(self.original):
            self.original.copy_(_sharded_like(self[0].right_inverse(_whole(value)), self.original))
        else:
            super().right_inverse(value)


# This lets a later call recognise a tied weight, whose parameter already holds coordinates and not a matrix.
_constraints: weakref.WeakSet[Any] = weakref.WeakSet()


def _tie(module: Any, name: str, constraint: _Constrained) -> None:
    parametrize.register_parametrization(module, name, nn.Identity())
    module.parametrizations[name] = constraint


def _constrain(module: Any, name: str, weight: Tensor, shape: Shape) -> None:
    with torch.no_grad():
        weight.copy_(nearest_orthogonal(weight.reshape(shape)).reshape(weight.shape))
    parametrize.register_parametrization(module, name, _OrthogonalGDS(weight, shape))
    constraint = module.parametrizations[name]
    constraint.__class__ = _Constrained  # torch builds the list itself, so its class is changed afterwards.
    _constraints.add(constraint)
    for holder in list(module.modules()):  # Any other name for the weight would now see the coordinates.
        for other, parameter in list(holder.named_parameters(recurse=False, remove_duplicate=False)):
            if parameter is weight and holder is not constraint:
                _tie(holder, other, constraint)


def orthogonal_gds(module: M, name: str = "weight") -> M:
    """Constrain a square weight to stay orthogonal with row and column sums of one, by a parametrization.

    Examples:
        >>> layer = gds.nn.torch.orthogonal_gds(torch.nn.Linear(4, 4, bias=False))
        >>> layer.weight = torch.eye(4).flip(0)
        >>> torch.allclose(layer.weight, torch.eye(4).flip(0), atol=1e-6)
        True

    The weight starts from the valid matrix nearest to its present value. Any valid matrix can be assigned to
    it. Training moves it continuously, so it keeps its determinant.

    If several modules share the weight, call this on each, and they stay tied. With FSDP2, call it before
    `fully_shard`.

    Args:
        module: The module that holds the weight.
        name: A parameter or buffer of shape `(..., n, n)`, or the weight of a pointwise convolution, which is
            then a matrix over the channels of each group.

    Returns:
        The same module.
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, got {type(module).__name__}")
    if parametrize.is_parametrized(module, name):
        raise ValueError(f"name must be a tensor without a parametrization, got {name!r}, which has one")
    weight = getattr(module, name, None)
    if not isinstance(weight, Tensor):
        raise ValueError(f"name must be a parameter or buffer of {type(module).__name__}, got {name!r}")
    groups = module.groups if isinstance(module, _CONVOLUTIONS) else None
    shape = _matrix_shape(name, tuple(weight.shape), groups)
    if not weight.is_floating_point():
        raise TypeError(f"{name} must have a real floating dtype, got {weight.dtype}")
    if _is_sharded(weight):
        raise ValueError(
            f"{name} must not be sharded yet, got a DTensor; call orthogonal_gds before fully_shard"
        )
    tied = [constraint for constraint in _constraints if constraint.original is weight]
    if tied:
        _tie(module, name, tied[0])
    else:
        _constrain(module, name, weight, shape)
    return module


def orthogonal_gds_(tensor: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Fill a tensor in place with uniform orthogonal matrices whose rows and columns sum to one.

    Examples:
        >>> bool(gds.is_orthogonal_gds(gds.nn.torch.orthogonal_gds_(torch.empty(5, 5))))
        True

    Args:
        tensor: Shape `(..., n, n)`, or `(n, n, 1, ...)` for a pointwise convolution. It may be sharded, as
            FSDP2's weights are; then every rank must make this call.
        generator: The source of randomness; by default the one `torch.manual_seed` sets.

    Returns:
        The same tensor.
    """
    if not isinstance(tensor, Tensor):
        raise TypeError(f"tensor must be a torch.Tensor, got {type(tensor).__name__}")
    *size, n, _ = _matrix_shape("tensor", tuple(tensor.shape))
    takes_default = generator is None and torch_tracing.current_mode() != "traced"
    rng = torch.default_generator if takes_default else generator
    a = random_orthogonal(n, size, rng=rng, xp=torch, dtype=tensor.dtype, device=tensor.device)
    with torch.no_grad():
        return tensor.copy_(_sharded_like(a.reshape(tensor.shape), tensor))
