"""A fixed rotation of channels, and linear layers that work in its basis.

Checkpoints hold the keys that are made here, and pickles name this module, so both are frozen.
"""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

from gds_array._api.circulant import rotate_channels
from gds_array._api.hadamard import group_of, regular_hadamard_transform
from gds_array._arguments import scalars
from gds_array._backends import torch_private, torch_tracing
from gds_array._steps import channels_torch
from gds_array._typing import Device
from gds_array.nn import _torch_traced_weight, _torch_view
from gds_array.nn._torch_source import WAY_BACK, Source

_GROUP_SIZES = 256, 64, 16
_KINDS = "hadamard_", "circulant_"


class ChannelRotation(nn.Module):
    """Multiply the last axis by a fixed orthogonal matrix, which spreads outliers over the channels.

    Examples:
        >>> rotation = gds.nn.torch.ChannelRotation(768)
        >>> x = torch.randn(10, 768)
        >>> torch.allclose(rotation.inverse(rotation(x)), x, atol=1e-5)
        True
        >>> list(rotation.state_dict())
        ['hadamard_768_256']

    The layer applies `regular_hadamard_transform` if a group size fits the width, and otherwise
    `rotate_circulant`. Both keep the mean and the length of each row. The one key of its `state_dict` names
    the map, by its width and its group size or seed. Loading another map's is refused.

    Args:
        features: The length of the last axis.
        group_size: A power of 4 that divides `features`. None takes the largest of 256, 64 and 16 that does,
            and the circulant if none does.
        seed: The seed of the circulant rotation, from 0 to 2**63 - 1.
        device: The device of the layer's one small buffer.
        dtype: Accepted because other layers accept it. The output has the input's dtype.
    """

    def __init__(
        self,
        features: int,
        *,
        group_size: int | None = None,
        seed: int = 0,
        device: Device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.features = scalars.integer("features", features, 1)
        self.seed = scalars.integer("seed", seed, 0, 2**63 - 1)
        if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise TypeError(f"dtype must be a floating torch.dtype, got {dtype!r}")
        fitting = [size for size in _GROUP_SIZES if self.features % size == 0]
        self.group_size = max(fitting, default=None)
        if group_size is not None:
            self.group_size = group_of(self.features, group_size, "the features")
        self.register_buffer(self._key(), torch.tensor(self._numbers(), device=device))

    def _numbers(self) -> list[int]:
        return [self.features, self.seed if self.group_size is None else self.group_size]

    def _key(self) -> str:
        """Return the buffer's name. It names the map, since a name survives casts and `to_empty`."""
        return _KINDS[self.group_size is None] + "_".join(map(str, self._numbers()))

    def _turned(self, x: Tensor, inverse: bool) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(f"x must be a torch.Tensor, got {type(x).__name__}")
        if x.is_nested:  # TransformerEncoder makes a nested tensor of a padded batch.
            return torch.nested.as_nested_tensor(
                [self._turned(part, inverse) for part in x.unbind()], layout=x.layout
            )
        if x.ndim == 0 or x.shape[-1] != self.features:
            raise ValueError(
                f"x must have {self.features} features in its last axis, got shape {tuple(x.shape)}"
            )
        if self.group_size is None:
            return rotate_channels(x, self.seed, inverse)  # type: ignore[no-any-return]
        return regular_hadamard_transform(x, self.group_size, check=False)

    def forward(self, x: Tensor) -> Tensor:
        """Turn `x`, keeping its shape and dtype."""
        turned = channels_torch.directly(x, self.features, self.group_size, self.seed)
        return self._turned(x, False) if turned is None else turned

    def inverse(self, x: Tensor) -> Tensor:
        """Turn `x` back."""
        return self._turned(x, True)

    def reset_parameters(self) -> None:
        """Fill the buffer again, after `to_empty`. The map does not depend on it."""
        buffer = self.get_buffer(self._key())
        buffer.copy_(torch.tensor(self._numbers(), device="cpu"))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for key in state_dict:
            if key.startswith(tuple(prefix + kind for kind in _KINDS)) and key != prefix + self._key():
                # Raising stops the weights that follow from being loaded, even with strict=False.
                raise RuntimeError(
                    f"the checkpoint must be of the same rotation, {prefix}{self._key()}, got {key}; "
                    "rotate the model with the group_size and the seed that it was saved with"
                )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"{self.features}, " + (
            f"seed={self.seed}" if self.group_size is None else f"group_size={self.group_size}"
        )


#: A layer's name in the model that was rotated, and the other names that its plain weight had there.
Ties = tuple[str, tuple[str, ...]]
#: The parameter that was last assigned to each layer as its weight. No copy of the layer is tied to it.
_assigned: weakref.WeakKeyDictionary[nn.Module, weakref.ref[Tensor]] = weakref.WeakKeyDictionary()


class RotatedLinear(nn.Module):
    """What `rotate_linears` makes of a layer: `rotation`, and then `linear`, which has the turned weight.

    To code that reads or writes it, `weight` is still the plain one.
    """

    rotation: ChannelRotation
    linear: nn.Linear
    #: Whether the plain weight is (inputs, outputs), as in transformers' Conv1D.
    is_transposed: bool
    # Pickles of format version 3 lack the next four, and get these defaults.
    #: The layer's own class, if that was a subclass of `Linear` or of `Conv1D`.
    plain_class: type[nn.Module] | None = None
    ties: Ties = ("", ())
    #: Whether another layer has the same turned parameter.
    is_shared = False
    #: The dtype that the turned weight was rounded to when it was made.
    turned_in: torch.dtype | None = None

    def forward(self, input: Tensor) -> Tensor:
        children: Any = self._modules  # As attributes, the two would take a microsecond each to find.
        return children["linear"](children["rotation"](input))  # type: ignore[no-any-return]

    @property
    def weight(self) -> Tensor:
        if torch_tracing.current_mode() == "traced" or torch_private.has_transform():
            return _torch_traced_weight.copy_of(Source(self.linear.weight, self.rotation, self.is_transposed))
        return _torch_view.view_of(self)

    @property
    def bias(self) -> Tensor | None:
        return self.linear.bias

    def assigned(self) -> list[Tensor | None]:
        """Return what was last assigned to `weight`, as tying does, or None if it has gone; or nothing."""
        return [_assigned[self]()] if self in _assigned else []

    def _form(self) -> tuple[str, bool]:
        """Return all that decides how a plain weight is stored."""
        return self.rotation._key(), self.is_transposed

    def _assign_weight(self, plain: Any) -> None:
        linear = self.linear
        stored, source = linear.weight, Source.of(self)
        owner = _torch_view.layer_of(plain)
        if owner is not None and owner.linear.weight is stored:  # `weight += x` has written it.
            return
        source.require_writable()
        if owner is not None and owner._form() == self._form():  # Both layers can use one turned weight.
            linear.weight, self.is_shared, owner.is_shared = owner.linear.weight, True, True
            self.out_features = linear.out_features = owner.out_features
            return
        turned = source.turned(plain)
        is_alike = (turned.shape, turned.dtype, turned.device) == (stored.shape, stored.dtype, stored.device)
        if is_alike and not self.is_shared:  # An optimiser may hold the parameter, so that stays.
            _torch_view.release_views(stored)
            stored.data = turned
            stored.requires_grad = plain.requires_grad
        else:
            linear.weight, self.is_shared = nn.Parameter(turned, plain.requires_grad), False
            self.out_features = linear.out_features = len(turned)
        _assigned[self], self.turned_in = weakref.ref(plain), turned.dtype

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight":
            self._assign_weight(value)
        elif name == "bias":
            self.linear.bias = value
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in ("weight", "bias"):
            raise AttributeError(f"a rotated layer must keep its {name}; {WAY_BACK}")
        super().__delattr__(name)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        """Refuse the tools that replace a weight by tensors of their own, which `forward` would not use."""
        if name.startswith(("weight", "bias")):
            raise TypeError(f"a rotated layer takes no parameter {name!r}; {WAY_BACK}")
        super().register_parameter(name, param)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "weight" in state_dict:
            raise RuntimeError(
                f"the checkpoint must be of a rotated model, got the plain {prefix}weight; "
                "load it before calling rotate_linears"
            )
        super()._load_from_state_dict(state_dict, prefix, *args)
