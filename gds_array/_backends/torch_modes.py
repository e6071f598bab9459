"""What is following torch's operations just now, and what that means for a draw."""

import collections
import sys
from typing import Any, NamedTuple

import torch

from gds_array._backends.base import Mode, describe_source

_functorch = torch._C._functorch
_PRE_DISPATCH = torch._C.DispatchKey.PreDispatch
# Generators and the keys that they gave lately: more than a training step draws, and still little memory.
_recent_draws: collections.deque[tuple[Any, int]] = collections.deque(maxlen=2**12)


class SeedTensor(NamedTuple):
    """A seed that a layer keeps as an int64 scalar, so that a graph can advance it."""

    value: torch.Tensor


def _has_dispatch_mode() -> bool:
    has_early_one = torch._C._dispatch_tls_is_dispatch_key_included(_PRE_DISPATCH)
    return has_early_one or torch._C._len_torch_dispatch_stack() > 0


def _is_making_fx() -> bool:
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")  # loaded if `make_fx` has been
    return proxies is not None and proxies.get_proxy_mode() is not None


def is_torchscript() -> bool:
    return not torch.compiler.is_dynamo_compiling() and torch._C._is_tracing()


def current_mode() -> Mode:
    if torch.compiler.is_compiling() or torch._C._is_tracing():
        return "traced"
    if _has_dispatch_mode():
        is_fake = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None
        return "traced" if is_fake or _is_making_fx() else "observed"
    return "observed" if torch._C._are_functorch_transforms_active() else "eager"


def reruns_host_code() -> bool:
    """`torch.compile` breaks its graph around host code, whereas the other recorders keep its result."""
    return torch.compiler.is_dynamo_compiling() or not (torch._C._is_tracing() or _is_making_fx())


def _repeats_a_draw(rng: Any, key: int) -> bool:
    """Whether a generator has been put back, or made anew from the same seed."""
    draws = list(_recent_draws)
    own = [old for source, old in draws if source is rng]
    return key in (own or [old for _, old in draws])


def refuse_replay(rng: Any, key: int) -> None:
    """Refuse a key that spoils activation checkpointing: a forward pass inside the backward one."""
    if torch._C._current_graph_task_id() == -1 or not torch.is_grad_enabled():
        _recent_draws.append((rng, key))
    elif isinstance(rng, SeedTensor):
        raise RuntimeError(
            "RandomRotation must be outside the region of activation checkpointing, whose second pass would "
            "draw another rotation; inside it, call rotate(x, rng=torch.default_generator) instead"
        )
    elif not _repeats_a_draw(rng, key):
        raise RuntimeError(
            "rng must repeat its draw when activation checkpointing runs a forward pass again, got "
            f"{describe_source(rng)}, so the gradient would be that of another rotation; pass an integer, or "
            "rng=torch.default_generator, which checkpointing restores"
        )


def is_wrapped(x: torch.Tensor) -> bool:
    """Whether `torch.func` stands in for the values, or the older vmap of `is_grads_batched`."""
    return _functorch.is_functorch_wrapped_tensor(x) or _functorch.is_legacy_batchedtensor(x)


def unwrapped(x: torch.Tensor) -> torch.Tensor:
    """The tensor under the wrappers of `torch.func`."""
    while _functorch.is_functorch_wrapped_tensor(x):
        x = _functorch.get_unwrapped(x)
    return x


def data_worker_seed() -> int | None:
    """The seed of the DataLoader worker that this is, if it is one."""
    # What `get_worker_info` returns: torch.compile refuses to trace the getter.
    worker = torch.utils.data._utils.worker._worker_info
    return None if worker is None else int(worker.seed)
