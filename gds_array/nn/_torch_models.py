"""Rotates the linear layers of a whole model, and turns them back."""

import sys
import types
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from gds_array._api.hadamard import group_of
from gds_array._arguments import scalars
from gds_array._backends import registry
from gds_array._backends.dtypes import EPS
from gds_array.nn._torch_channels import ChannelRotation, RotatedLinear, Ties
from gds_array.nn._torch_source import Source, turned_rows

M = TypeVar("M", bound=nn.Module)

_CHILDREN = "rotation", "linear"
#: transformers initialises every module that lacks this mark.
_INITIALISED = "_is_hf_initialized"
#: Two ways of turning a row differ by up to this many of float32's roundings of its length.
_ROUNDINGS = 32


def _require_module(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")


def _conv1d() -> type[nn.Module] | None:
    return getattr(sys.modules.get("transformers.pytorch_utils"), "Conv1D", None)


def _linear_kinds() -> tuple[type[nn.Module], ...]:
    conv1d = _conv1d()
    return (nn.Linear,) if conv1d is None else (nn.Linear, conv1d)


# What stands in the way.


def _weight_obstacle(layer: Any) -> str | None:
    """Return what is wrong with a layer's weight or bias, as words that follow "with"."""
    for name in ("weight", "bias"):
        if hasattr(layer, f"{name}_mask"):
            return f"a pruned {name}; call torch.nn.utils.prune.remove on it"
    weight, bias = layer.weight, layer.bias
    if parametrize.is_parametrized(layer) or (type(weight) is Tensor and layer._forward_pre_hooks):
        return "a weight that is computed, by a parametrization or a weight norm; remove that"
    if type(weight) is not nn.Parameter or weight.ndim != 2:
        return "a weight that is computed, lazy, sharded or quantised"
    if not (bias is None or isinstance(bias, nn.Parameter)):
        return "a bias that is no parameter"
    backend = registry.for_arrays(["weight"], [weight])
    if backend.dtypes.name(weight.dtype) not in EPS:
        return f"a weight of dtype {weight.dtype}"
    if backend.memory.why_unusable(weight) is not None:
        return "a weight that is sparse, or has been freed"
    return None


def _obstacle(model: nn.Module, name: str, layer: Any) -> str | None:
    """Return why a `Linear` cannot be replaced, as words that follow "with", or None if it can."""
    path = name.split(".") if name else []
    holders = [model.get_submodule(".".join(path[:length])) for length in range(len(path))]
    is_offloaded = getattr(layer.weight, "is_meta", False) and any(
        hasattr(one, "_hf_hook") for one in holders
    )
    if is_offloaded or hasattr(layer, "_hf_hook"):
        return "accelerate's hooks for a device_map or for offloading; do this before the model is dispatched"
    # A hook that has been removed leaves the layer's own method behind as an attribute.
    if layer.forward not in [types.MethodType(kind.forward, layer) for kind in _linear_kinds()]:
        return "a forward method of its own, which may use its input in other ways"
    return _weight_obstacle(layer)


# Rotating.


def _chosen(model: nn.Module, filter_fn: Callable[[nn.Module, str], bool] | None) -> dict[str, Any]:
    # Attention reads its output layer's weight, and never calls the layer.
    spared = {module.out_proj for module in model.modules() if isinstance(module, nn.MultiheadAttention)}
    inside = {
        part for module in model.modules() if isinstance(module, RotatedLinear) for part in module.modules()
    }
    kinds = _linear_kinds()
    layers = {
        name: m
        for name, m in model.named_modules()
        if isinstance(m, kinds) and m not in spared and m not in inside
    }
    return {name: layer for name, layer in layers.items() if filter_fn is None or filter_fn(layer, name)}


def _names_by_parameter(model: nn.Module) -> dict[int, list[str]]:
    """Return all the names of each parameter, by its `id`, so that no parameter is kept alive."""
    names: dict[int, list[str]] = {}
    for name, parameter in model.named_parameters(remove_duplicate=False):
        names.setdefault(id(parameter), []).append(name)
    return names


def _parameter_like(values: Tensor, old: Tensor) -> nn.Parameter:
    """Return a parameter to replace an old one, with the marks that other packages have put on that."""
    new = nn.Parameter(values, old.requires_grad)
    vars(new).update(vars(old))
    return new


def _convert(layer: Any, rotation: ChannelRotation, weight: nn.Parameter, ties: Ties) -> None:
    """Change a layer in place, so that it keeps its hooks, and its place under every name."""
    linear = nn.Linear(1, 1, device="meta")
    (linear.out_features, linear.in_features), linear.weight, linear.bias = weight.shape, weight, layer.bias
    if _INITIALISED in vars(layer):
        setattr(linear, _INITIALISED, vars(layer)[_INITIALISED])
    is_transposed, plain_class = not isinstance(layer, nn.Linear), type(layer)
    del layer.weight, layer.bias
    vars(layer).pop("forward", None)
    layer.__class__ = RotatedLinear
    layer.out_features, layer.in_features = weight.shape
    layer.rotation, layer.linear, layer.is_transposed, layer.ties = rotation, linear, is_transposed, ties
    # The two usual classes follow from `is_transposed`, so a pickle then needs no transformers.
    layer.plain_class = None if plain_class in _linear_kinds() else plain_class
    layer.turned_in = weight.dtype
    layer.train(layer.training)


def rotate_linears(
    model: M,
    *,
    seed: int = 0,
    group_size: int | None = None,
    filter_fn: Callable[[nn.Module, str], bool] | None = None,
) -> M:
    """Turn the input and the weight of each linear layer alike, in place, so that the outputs stay the same.

    Examples:
        >>> model, x = torch.nn.Sequential(torch.nn.Linear(64, 8, bias=False)), torch.randn(64)
        >>> torch.allclose(model(x), gds.nn.torch.rotate_linears(model)(x), atol=1e-5)
        True
        >>> list(model.state_dict())
        ['0.rotation.hadamard_64_64', '0.linear.weight']

    Each `torch.nn.Linear` and transformers `Conv1D` gets two children. `rotation` is a `ChannelRotation`, and
    `linear` is a plain `torch.nn.Linear` with the turned weight, which a quantiser then finds. The layer's
    `weight` still reads as the plain weight, and what is written to it reaches the turned one.
    `unrotate_linears` gives the plain layers back.

    The turned weights are new parameters, so make an optimiser afterwards. Layers that share a weight still
    do, but one that is tied to an embedding gets its own. `MultiheadAttention` is left whole, since it calls
    no layer, and so is a layer that is rotated already.

    Args:
        model: Any module, or one layer.
        seed: As for `ChannelRotation`.
        group_size: As for `ChannelRotation`. It must divide the input width of every layer that is chosen.
        filter_fn: A function of a layer and its name, which says whether to rotate it. By default all are.

    Returns:
        The same model. If any layer is refused, none has been changed.
    """
    _require_module(model)
    if filter_fn is not None and not callable(filter_fn):
        raise TypeError(f"filter_fn must be a function of a layer and its name, got {filter_fn!r}")
    # This checks the settings, even if no layer is chosen.
    width = 1 if group_size is None else scalars.integer("group_size", group_size, 1)
    ChannelRotation(width, group_size=group_size, seed=seed)
    names = _names_by_parameter(model)
    sharing: dict[tuple[int, bool], list[tuple[Any, ChannelRotation, Ties]]] = {}
    for name, layer in _chosen(model, filter_fn).items():
        obstacle = _obstacle(model, name, layer)
        if taken := [child for child in _CHILDREN if hasattr(layer, child)]:
            obstacle = obstacle or f"an attribute {taken[0]!r} of its own"
        if obstacle:
            raise TypeError(
                f"model must have plain linear layers, got {name!r} with {obstacle}; "
                "or leave it out by filter_fn"
            )
        is_transposed = not isinstance(layer, nn.Linear)
        width = layer.weight.shape[0 if is_transposed else 1]
        if width == 0:
            continue
        if group_size is not None:
            group_of(width, group_size, f"the input of layer {name!r}")
        rotation = ChannelRotation(width, group_size=group_size, seed=seed, device=layer.weight.device)
        own_name = f"{name}.weight".lstrip(".")
        ties = name, tuple(other for other in names[id(layer.weight)] if other != own_name)
        sharing.setdefault((id(layer.weight), is_transposed), []).append((layer, rotation, ties))
    # Each plain weight is freed before the next is turned.
    for (_, is_transposed), layers in sharing.items():
        first, rotation, _ = layers[0]
        weight = _parameter_like(Source(None, rotation, is_transposed).turned(first.weight), first.weight)
        for layer, rotation, ties in layers:
            _convert(layer, rotation, weight, ties)
            layer.is_shared = len(layers) > 1
    return model


# Turning back.


def _former_partners(model: nn.Module, name: str, layer: RotatedLinear) -> list[nn.Parameter]:
    """Return the plain parameters of the model that this layer's weight was one with."""
    (old_name, partners), found = layer.ties, layer.assigned()
    for partner in () if found else partners:  # An assignment ends the earlier ties.
        # The names were taken from the module that was rotated, which may lie above or below this model.
        if name.endswith(old_name):
            path = name.removesuffix(old_name) + partner
        elif partner.startswith(prefix := old_name.removesuffix(name)):
            path = partner.removeprefix(prefix)
        else:
            continue
        try:
            found.append(model.get_parameter(path))
        except AttributeError:  # It has gone, or is still rotated.
            continue
    return [parameter for parameter in found if type(parameter) is nn.Parameter]


@torch.no_grad()
def _is_same(layer: RotatedLinear, other: Tensor) -> bool:
    """Return whether the layer's weight is the plain weight `other`, turned and rounded."""
    stored, rows = layer.linear.weight, other.T if layer.is_transposed else other
    if (stored.shape, stored.dtype, stored.device) != (rows.shape, rows.dtype, rows.device):
        return False
    if stored.is_meta:
        return True
    exact = turned_rows(layer.rotation.forward, rows.to(torch.promote_types(rows.dtype, torch.float32)))
    limits, lengths = torch.finfo(stored.dtype), torch.linalg.vector_norm(exact, dim=1, keepdim=True)
    allowed = _ROUNDINGS * EPS["float32"] * lengths + limits.tiny * limits.eps
    if layer.turned_in is not None and (first := torch.finfo(layer.turned_in)).eps >= limits.eps:
        # Each entry was rounded once. Any wider margin would hide a short training in half precision.
        half_spacings = first.eps / 4 * torch.frexp(exact.abs().clamp_min(first.tiny)).exponent.exp2()
        return bool(((stored - exact).abs() <= allowed + half_spacings).all())
    # A later cast has rounded both weights, each in its own basis.
    floor = limits.tiny * rows.shape[1] ** 0.5  # Below this length, rounding is no longer relative.
    misses = torch.linalg.vector_norm(stored - exact, dim=1, keepdim=True)
    return bool((misses <= allowed + 2 * limits.eps * (lengths + floor)).all())


def _restore(layer: Any, weight: nn.Parameter) -> None:
    kind, bias = layer.plain_class or (_conv1d() if layer.is_transposed else nn.Linear), layer.linear.bias
    outputs = weight.shape[1 if layer.is_transposed else 0]
    if layer.is_transposed:
        del layer.in_features, layer.out_features
    vars(layer)["nf" if layer.is_transposed else "out_features"] = outputs
    del layer.rotation, layer.linear
    for name in ("is_transposed", "plain_class", "ties", "is_shared", "turned_in"):
        vars(layer).pop(name, None)
    layer.__class__ = kind
    layer.register_parameter("weight", weight)
    layer.register_parameter("bias", bias)


def _obstacle_to_turning_back(model: nn.Module, name: str, layer: Any) -> str | None:
    linear = layer.linear
    if "forward" in vars(layer):
        return "accelerate's hooks, or another forward method that was put on it"
    if not isinstance(linear, nn.Linear):
        return f"a quantised or wrapped child, of class {type(linear).__module__}.{type(linear).__name__}"
    if linear._forward_hooks or linear._forward_pre_hooks:
        return _weight_obstacle(linear) or "hooks on its child `linear`, which would be lost"
    if layer.is_transposed and (layer.plain_class or _conv1d()) is None:
        return "the class Conv1D; import transformers.pytorch_utils"
    return _obstacle(model, f"{name}.linear".lstrip("."), linear)


def unrotate_linears(model: M) -> M:
    """Undo `rotate_linears` in place, so that each rotated layer is a plain one again.

    Examples:
        >>> model = gds.nn.torch.rotate_linears(torch.nn.Sequential(torch.nn.Linear(64, 8)))
        >>> list(gds.nn.torch.unrotate_linears(model).state_dict())
        ['0.weight', '0.bias']

    Use it before any tool that insists on a plain `Linear`: choosing peft's targets, resizing a vocabulary,
    or `save_pretrained`. Each layer gets its own class, its plain weight and its `state_dict` keys back.

    Weights that were shared or tied are so again, if they are still equal up to rounding, and no other weight
    has been assigned. The other weights are new parameters, so make an optimiser afterwards.

    Args:
        model: Any module, or one layer.

    Returns:
        The same model. A layer that has been quantised is refused, and then none has been changed.
    """
    _require_module(model)
    layers = {name: layer for name, layer in model.named_modules() if isinstance(layer, RotatedLinear)}
    for name, layer in layers.items():
        if obstacle := _obstacle_to_turning_back(model, name, layer):
            raise TypeError(
                "model must have rotated layers that are not quantised or wrapped, "
                f"got {name!r} with {obstacle}"
            )
    sharing: dict[int, list[str]] = {}
    for name, layer in layers.items():
        sharing.setdefault(id(layer.linear.weight), []).append(name)
    for names in sharing.values():  # Each turned weight is freed before the next is turned back.
        first = layers[names[0]]
        partners = [one for name in names for one in _former_partners(model, name, layers[name])]
        same = [one for one in partners if _is_same(first, one)]
        weight = same[0] if same else _parameter_like(Source.of(first).read(), first.linear.weight)
        for name in names:
            _restore(layers[name], weight)
    return model
