"""The contents of `gds_array.nn.torch`."""

import contextlib
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from gds_array._api.nearest import nearest_orthogonal
from gds_array._api.rotation import rotate
from gds_array._api.sampling import random_orthogonal
from gds_array._arguments import scalars
from gds_array._arguments.call import Call
from gds_array._arguments.operands import SQUARES, Operand
from gds_array._backends.torch import SeedTensor, current_mode, data_worker_seed
from gds_array._core import chart, diagnostics
from gds_array._dispatch import portable
from gds_array._dispatch.entry import entry
from gds_array._typing import Device
from gds_array.nn import _mixing

M = TypeVar("M", bound=nn.Module)

_STRIDE = 0x61C8864680B583EB  # odd, so the state takes 2**64 steps to repeat


@entry(x=SQUARES, signs=Operand(1, sets_dtype=False))
def _signed_rotation(call: Call, x: Tensor, signs: Tensor) -> Any:
    return call.finish(chart.with_signs(call.backend, portable.from_unconstrained(call.backend, x), signs))


@entry(a=SQUARES)
def _coordinates(call: Call, a: Tensor) -> tuple[Tensor, Tensor]:
    error = diagnostics.worst_error(call.backend, a)
    rule = "must be orthogonal g.d.s. (nearest_orthogonal repairs it)"
    valid = error <= call.tolerance("a", a.shape[-1])
    call.require("the assigned matrix", valid, rule, error, label="an error of ")
    wide = call.backend.widest()
    return chart.coordinates(wide, wide.cast(a))


class _OrthogonalGDS(nn.Module):
    """`from_unconstrained`, times the fixed signs that let it reach every valid matrix."""

    signs: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.shape = tuple(like.shape)
        self.register_buffer("signs", like.new_ones(*like.shape[:-2], like.shape[-1] - 1))

    def forward(self, x: Tensor) -> Tensor:
        a: Tensor = _signed_rotation(x, self.signs)
        return a

    @torch.no_grad()
    def right_inverse(self, a: Tensor) -> Tensor:
        if tuple(a.shape) != self.shape:
            raise ValueError(f"the assigned matrix must have shape {self.shape}, got {tuple(a.shape)}")
        if a.dtype != self.signs.dtype:
            raise TypeError(f"the assigned matrix must have dtype {self.signs.dtype}, got {a.dtype}")
        x, signs = _coordinates(a)
        self.signs = signs.to(self.signs)
        return x.to(self.signs)  # type: ignore[no-any-return]


def orthogonal_gds(module: M, name: str = "weight") -> M:
    """Constrain a square weight to stay orthogonal g.d.s., as a native parametrization.

    >>> layer = gds.nn.torch.orthogonal_gds(torch.nn.Linear(4, 4, bias=False))
    >>> layer.weight = torch.eye(4).flip(0)
    >>> torch.allclose(layer.weight, torch.eye(4).flip(0), atol=1e-6)
    True

    The weight starts from the valid matrix nearest to its present value. Any valid matrix
    can be assigned to it. Training moves it continuously, so it keeps its determinant.

    Args:
        module: The module that holds the weight.
        name: A parameter or buffer of shape `(..., n, n)`.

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
    _mixing.order(name, weight.shape)
    if not weight.is_floating_point():
        raise TypeError(f"{name} must have a real floating dtype, got {weight.dtype}")
    with torch.no_grad():
        weight.copy_(nearest_orthogonal(weight))
    parametrize.register_parametrization(module, name, _OrthogonalGDS(weight))
    return module


def orthogonal_gds_(tensor: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Fill a tensor in place with uniform orthogonal g.d.s. matrices.

    >>> bool(gds.is_orthogonal_gds(gds.nn.torch.orthogonal_gds_(torch.empty(5, 5))))
    True

    Args:
        tensor: Shape `(..., n, n)`.
        generator: The source of randomness; by default the one `torch.manual_seed` sets.

    Returns:
        The same tensor.
    """
    if not isinstance(tensor, Tensor):
        raise TypeError(f"tensor must be a torch.Tensor, got {type(tensor).__name__}")
    n, size = _mixing.order("tensor", tensor.shape), tuple(tensor.shape[:-2])
    rng = torch.default_generator if generator is None and current_mode() != "traced" else generator
    with torch.no_grad():
        return tensor.copy_(
            random_orthogonal(n, size, rng=rng, xp=torch, dtype=tensor.dtype, device=tensor.device)
        )


class Mixer(nn.Module):
    """Mix n streams by a learned matrix that keeps their mean and their norm.

    >>> mixer = gds.nn.torch.Mixer(4, features=16)
    >>> x = torch.randn(2, 10, 4, 16)  # batch, tokens, streams, features
    >>> torch.equal(mixer(x), x)
    True

    It starts at the identity, and weight decay pulls it back there. The matrix is
    `from_unconstrained(weight)`. With `features`, each token gets its own: the token's
    streams, laid end to end and scaled to length 1, times `projection`, add to `weight`.

    Args:
        n: The number of streams.
        features: The length of the input's last axis, for one matrix per token. With
            None, one matrix serves all tokens.
        axis: The axis of the streams.
        device: The parameters' device.
        dtype: The parameters' dtype. The output has the input's, under autocast too.
    """

    weight: Tensor
    projection: Tensor | None

    def __init__(
        self,
        n: int,
        features: int | None = None,
        *,
        axis: int = -2,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        shapes = _mixing.shapes(n, features)
        self.n, self.features, self.axis = n, features, _mixing.checked_axis(axis)
        for name in ("weight", "projection"):
            value = (
                nn.Parameter(torch.zeros(shapes[name], device=device, dtype=dtype))
                if name in shapes
                else None
            )
            self.register_parameter(name, value)

    def reset_parameters(self) -> None:
        """Return to the identity."""
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        """Mix `x` along `axis`, keeping its shape."""
        return _mixing.mix(x, self.weight, self.projection, axis=self.axis)  # type: ignore[no-any-return]

    def extra_repr(self) -> str:
        return f"{self.n}, features={self.features}, axis={self.axis}"


class RandomRotation(nn.Module):
    """Apply `rotate` as an augmentation in training mode, and nothing in evaluation mode.

    >>> x = torch.randn(32, 3)
    >>> torch.allclose(gds.nn.torch.RandomRotation()(x).mean(0), x.mean(0), atol=1e-6)
    True

    Each call draws afresh. The layer's random state is in its `state_dict`, so a resumed
    run continues the same draws, and each DataLoader worker mixes in its own seed. Keep it
    out of `torch.utils.checkpoint`, whose second pass would draw another rotation.

    Args:
        axis: The axis that is mixed.
        seed: From 0 to 2**63 - 1; by default drawn from the generator of `torch.manual_seed`.
    """

    state: Tensor

    def __init__(self, axis: int = 0, *, seed: int | None = None) -> None:
        super().__init__()
        self.axis = _mixing.checked_axis(axis)
        if seed is None:
            seed = int(torch.randint(2**63 - 1, (), device="cpu"))
        self.register_buffer("state", torch.tensor(scalars.integer("seed", seed, 0, 2**63 - 1)))

    def forward(self, x: Tensor) -> Tensor:
        """Rotate `x` along `axis` if the module is training."""
        if not self.training:
            return x
        seed, worker_seed = self.state, data_worker_seed()
        # A new tensor, since spawned workers share the old one's memory; and one that a checkpoint can fill.
        with contextlib.nullcontext() if current_mode() == "traced" else torch.inference_mode(False):
            self.state = seed + _STRIDE
        if worker_seed is not None:
            seed = seed ^ worker_seed % 2**63
        return rotate(x, axis=self.axis, rng=SeedTensor(seed), check=False)  # type: ignore[arg-type]

    def extra_repr(self) -> str:
        return f"axis={self.axis}"
