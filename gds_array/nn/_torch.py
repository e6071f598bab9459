"""The torch layers."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from gds_array._api.entry import UNCHECKED
from gds_array._api.rotation import rotate
from gds_array._arguments import scalars
from gds_array._backends import torch_generators, torch_private, torch_tracing
from gds_array._backends.torch_generators import SeedTensor
from gds_array._typing import Device
from gds_array.nn import _mixing

# Pickles of format version 1 look for these here.
from gds_array.nn._torch_weights import _OrthogonalGDS, orthogonal_gds, orthogonal_gds_  # noqa: F401

_STRIDE = 0x61C8864680B583EB  # It is odd, so the state takes 2**64 steps to repeat.


class Mixer(nn.Module):
    """Mix the n vectors, or streams, along one axis by a learned matrix that keeps their mean and norm.

    Examples:
        >>> mixer = gds.nn.torch.Mixer(4, features=16)
        >>> x = torch.randn(2, 10, 4, 16)  # batch, tokens, streams, features
        >>> torch.equal(mixer(x), x)
        True

    It starts at the identity, and weight decay pulls it back there. The matrix is
    `from_unconstrained(weight)`. With `features`, each token gets its own: the token's streams, laid end to
    end and scaled to length 1, times `projection`, add to `weight`.

    Args:
        n: The number of streams.
        features: The length of the input's last axis, for one matrix per token. With None, one matrix serves
            all tokens.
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
        device: Device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        shapes = _mixing.shapes(n, features)
        self.n, self.features, self.axis = n, features, _mixing.checked_axis(axis)
        for name in ("weight", "projection"):
            zeros = torch.zeros(shapes[name], device=device, dtype=dtype) if name in shapes else None
            self.register_parameter(name, None if zeros is None else nn.Parameter(zeros))

    def reset_parameters(self) -> None:
        """Return to the identity."""
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        """Mix `x` along `axis`, keeping its shape."""
        return _mixing.mix(UNCHECKED, x, self.weight, self.projection, axis=self.axis)  # type: ignore[no-any-return]

    def extra_repr(self) -> str:
        return f"{self.n}, features={self.features}, axis={self.axis}"


class RandomRotation(nn.Module):
    """Apply `rotate` as an augmentation in training mode, and nothing in evaluation mode.

    Examples:
        >>> x = torch.randn(32, 3)
        >>> torch.allclose(gds.nn.torch.RandomRotation()(x).mean(0), x.mean(0), atol=1e-6)
        True

    Each call draws afresh. The layer's random state is in its `state_dict`, so a resumed run continues the
    same draws, and each DataLoader worker mixes in its own seed. Inside `torch.utils.checkpoint` the second
    pass would draw another rotation, so it raises.

    Args:
        axis: The axis that is mixed.
        seed: From 0 to 2**63 - 1; by default drawn from the generator of `torch.manual_seed`.
    """

    state: Tensor
    #: Where the draws begin. Pickles of format version 1 do not have it.
    _seed: int | None = None

    def __init__(self, axis: int = 0, *, seed: int | None = None) -> None:
        super().__init__()
        self.axis = _mixing.checked_axis(axis)
        self._seed = None if seed is None else scalars.integer("seed", seed, 0, 2**63 - 1)
        self.register_buffer("state", torch.zeros((), dtype=torch.int64))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Return to the first draw."""
        if self._seed is None:
            self._seed = int(torch.randint(2**63 - 1, (), device="cpu"))
        self.state = torch.tensor(self._seed, device=self.state.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Keep the state an integer. `Module.type` casts integers too, which would lose digits."""
        state = self.state
        super()._apply(fn, recurse)
        if self.state.dtype != state.dtype:
            self.state = state.to(self.state.device)
        return self

    def _advance(self) -> Tensor:
        """Advance the state, and return the seed of this draw."""
        if self.state.dtype != torch.int64:  # A checkpoint was cast as a whole, and then assigned.
            self.state = self.state.to(torch.int64)
        seed = self.state.clone()
        if torch_tracing.current_mode() == "traced":
            self.state.add_(_STRIDE)
            return seed
        # The tensor object must stay, since `functional_call` may have lent it to us. Its memory must be new,
        # since an earlier `state_dict` or a spawned worker shares the old. That memory is made outside
        # inference mode, so that a checkpoint can later be loaded into it.
        state = torch_private.unwrapped(self.state)
        with torch_private.without_transforms(), torch.inference_mode(False):
            if state.is_inference():
                self.state = state + _STRIDE
            else:
                state.data = state + _STRIDE
        return seed

    def forward(self, x: Tensor) -> Tensor:
        """Rotate `x` along `axis` if the module is training."""
        if not self.training:
            return x
        seed, worker_seed = self._advance(), torch_generators.data_worker_seed()
        if worker_seed is not None:
            seed = seed ^ worker_seed % 2**63
        return rotate(x, axis=self.axis, rng=SeedTensor(seed), check=False)  # type: ignore[arg-type]

    def extra_repr(self) -> str:
        return f"axis={self.axis}"
