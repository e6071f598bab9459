"""Steps that bring their own backward pass. `Execution` says what each is given."""

from collections.abc import Callable
from typing import Any

import torch

from gds_array._backends.base import Backend
from gds_array._backends.execution import Step
from gds_array._typing import Array


def _owned(result: Array) -> Array:
    """Autograd forbids changing a view in place if it was made inside a step."""
    return result.detach() if result._is_view() else result


class OwnGradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Array, backend: Backend, forward: Step, *others: Step) -> Array:
        context.save_for_backward(x)
        context.backend, context.steps = backend, others
        return _owned(forward(backend, x))

    @staticmethod
    def backward(context: Any, slopes: Array) -> tuple[Array, ...]:  # type: ignore[override]
        (x,), (backward, portable) = context.saved_tensors, context.steps
        backend = context.backend.of({"x": x, "slopes": slopes}).using(context.backend.result)
        with backend.scope():
            if backend.mode == "eager" and backend.is_plain(x) and backend.is_plain(slopes):
                return backward(backend, x, slopes), None, None, None, None
            # A second derivative is wanted, or something follows this pass.
            is_recorded = torch.is_grad_enabled()
            with torch.enable_grad():
                x = x.view_as(x) if is_recorded else x.detach().requires_grad_()  # so that no hook of x runs
                (gradient,) = torch.autograd.grad(portable(backend, x), x, slopes, create_graph=is_recorded)
            return gradient, None, None, None, None


class OwnTranspose(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Array, function: Callable[[Array], Array]) -> Array:
        context.function = function
        return _owned(function(x))

    @staticmethod
    def backward(context: Any, slopes: Array) -> tuple[Array, None]:  # type: ignore[override]
        return context.function(slopes), None
