"""What is following torch's operations just now, and what that means for a draw."""

import collections
import sys
from typing import Any, NamedTuple

import torch

from gds_array._backends import torch_private
from gds_array._backends.base import Mode, describe_source

_is_tracing = torch.jit.is_tracing  # type: ignore[attr-defined]
# Generators and the keys that they gave lately: more than a training step draws, and still little memory.
_recent_draws: collections.deque[tuple[Any, int]] = collections.deque(maxlen=2**12)


class SeedTensor(NamedTuple):
    """A seed that a layer keeps as an int64 scalar, so that a graph can advance it."""

    value: torch.Tensor


def _is_making_fx() -> bool:
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")  # loaded if `make_fx` has been
    return getattr(proxies, "get_proxy_mode", lambda: None)() is not None


def is_torchscript() -> bool:
    return not torch.compiler.is_dynamo_compiling() and _is_tracing()


def current_mode() -> Mode:
    if torch.compiler.is_compiling() or _is_tracing():
        return "traced"
    if torch_private.has_dispatch_mode():
        return "traced" if torch_private.has_fake_mode() or _is_making_fx() else "observed"
    return "observed" if torch_private.has_transform() or torch_private.has_function_mode() else "eager"


def reruns_host_code() -> bool:
    """`torch.compile` breaks its graph around host code, whereas the other recorders keep its result."""
    return torch.compiler.is_dynamo_compiling() or not (_is_tracing() or _is_making_fx())


def _repeats_a_draw(rng: Any, key: int) -> bool:
    """Whether a generator has been put back, or made anew from the same seed."""
    draws = list(_recent_draws)
    own = [old for source, old in draws if source is rng]
    return key in (own or [old for _, old in draws])


def refuse_replay(rng: Any, key: int) -> None:
    """Refuse a key that spoils activation checkpointing: a forward pass inside the backward one."""
    if not (torch_private.is_in_backward_pass() and torch.is_grad_enabled()):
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


def data_worker_seed() -> int | None:
    """The seed of the DataLoader worker that this is, if it is one."""
    worker = torch_private.worker_info()
    return None if worker is None else int(worker.seed)
