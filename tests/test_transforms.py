"""Every function under JAX's and torch's transforms, and the habits that a GPU needs."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from backends import host
from cases import CASES
from test_rules import every, same
from torch._subclasses import FakeTensor, FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode

import gds_array as gds

smooth = pytest.mark.parametrize(
    "case", [pytest.param(case, id=name) for name, case in CASES.items() if case.smooth]
)

MAKERS = {
    "small": lambda **options: gds.random_orthogonal(4, 3, rng=0, **options),
    "blocked": lambda **options: gds.random_orthogonal(20, 3, rng=0, **options),
    "max_angle": lambda **options: gds.random_orthogonal(5, 3, rng=0, max_angle=1, **options),
    "ones_basis": lambda **options: gds.ones_basis(5, **options),
}


def singles(values):
    return [torch.tensor(x, dtype=torch.complex64 if x.dtype.kind == "c" else torch.float32) for x in values]


@every
@pytest.mark.only("jax-64", "jax_gpu-32")
def test_jit_of_vmap_spoils_only_the_bad_matrix(b, case):
    values = case.inputs(3)
    values[-1][1].flat[0] = np.nan
    if values[-1].ndim == 1:
        values[-1][1] = np.nan
    found = [host(x) for x in jax.jit(jax.vmap(case))(*map(b.array, values))]
    for i in (0, 2):
        same([x[i] for x in found], case(*(value[i] for value in values)), 500 * b.eps)
    assert all(not x[1] if x.dtype == bool else np.isnan(x[1]).all() for x in found)


@smooth
@pytest.mark.only("jax-64")
def test_jax_gradients_match_finite_differences(b, case):
    values, rng = case.inputs(), np.random.default_rng(1)
    weights = [rng.normal(size=x.shape) for x in case(*values)]
    steps = [1j * x * np.sign(x.imag) if x.dtype.kind == "c" else rng.normal(size=x.shape) for x in values]

    def loss(t, convert):
        found = case.unchecked(
            *(convert(x) + t * convert(step) for x, step in zip(values, steps, strict=True))
        )
        return sum((x * weight).sum() for x, weight in zip(found, weights, strict=True))

    slope = (loss(1e-6, np.asarray) - loss(-1e-6, np.asarray)) / 2e-6
    assert float(jax.jit(jax.grad(lambda t: loss(t, b.array)))(0.0)) == pytest.approx(
        slope, rel=1e-6, abs=1e-7
    )


@smooth
def test_torch_first_and_second_derivatives(case):
    arrays = [torch.tensor(x, requires_grad=True) for x in case.inputs()]
    if case.function is gds.from_eigenvalues:  # only moves along the circle keep it valid
        arrays = [torch.tensor([0.5], dtype=torch.float64, requires_grad=True)]

        def function(t):
            return gds.from_eigenvalues(torch.exp(1j * torch.cat([t, 0 * t, -t])))
    else:
        function = case.unchecked
    assert torch.autograd.gradcheck(function, arrays, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, arrays, fast_mode=True)


@every
def test_torch_vmap(case):
    values = case.inputs(2)
    found = torch.vmap(case)(*map(torch.tensor, values))
    for i in range(2):
        same([x[i] for x in found], case(*(value[i] for value in values)))


@every
def test_torch_compile(case, compiled):
    function = compiled(lambda *arrays: case(*arrays))  # noqa: PLW0108
    # A second batch size makes torch trace again, with symbolic shapes.
    for batch in [(2,), (3,)] if case.batched else [()]:
        values = case.inputs(*batch)
        same(function(*map(torch.tensor, values)), case(*values))


TRACERS = {
    "make_fx": lambda function, arrays: make_fx(function)(*arrays),
    "make_fx, early": lambda function, arrays: make_fx(function, pre_dispatch=True)(*arrays),
    "make_fx, fake": lambda function, arrays: make_fx(function, tracing_mode="fake")(*arrays),
    "jit.trace": lambda function, arrays: torch.jit.trace(function, arrays, check_trace=False),
}
tracing = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace")


@every
@tracing
@pytest.mark.parametrize("tracer", TRACERS)
def test_a_trace_replays_on_new_input(case, tracer):
    """The batch is large enough for every kernel."""
    pairs = [torch.tensor(x) for x in case.inputs(2)]
    old, new = (
        [x[i].expand(1024, *x.shape[1:]).clone() if case.batched else x[i] for x in pairs] for i in (0, 1)
    )
    traced = TRACERS[tracer](lambda *arrays: case(*arrays), tuple(old))  # noqa: PLW0108
    same(traced(*new), case(*map(host, new)), 1e-11)


@tracing
@pytest.mark.parametrize("tracer", ["make_fx", "jit.trace"])
def test_a_trace_never_freezes_a_fresh_draw(tracer):
    x, layer = torch.eye(5), gds.nn.torch.RandomRotation()
    for function in (lambda x: gds.rotate(x), layer):  # noqa: PLW0108
        traced = TRACERS[tracer](function, (x,))
        first, second = traced(x), traced(x)
        assert gds.is_orthogonal_gds(second)
        assert not torch.allclose(first, second)
    with pytest.raises(TypeError, match="would repeat one draw"):
        TRACERS[tracer](lambda x: gds.rotate(x, rng=np.random.default_rng()), (x,))


@every
def test_fake_tensors_stay_fake(case):
    values, mode = case.inputs(2) if case.batched else case.inputs(), FakeTensorMode()
    arrays = [mode.from_tensor(torch.tensor(x)) for x in values]
    for context in (mode, contextlib.nullcontext()):
        with context:
            found = case(*arrays)
        assert [(type(x), x.shape) for x in found] == [(FakeTensor, x.shape) for x in case(*values)]


@pytest.mark.parametrize(
    ("call", "values"),
    [
        (lambda _, v: gds.random_orthogonal(v, rng=1, xp=torch), [3, 4, 20]),
        (lambda _, v: gds.random_orthogonal(v, rng=1, max_angle=1.0, xp=torch), [3, 4, 7]),
        (lambda _, v: gds.random_orthogonal(4, v, rng=1, xp=torch), [2, 3, (2, 3), 0]),
        (lambda _, v: gds.random_orthogonal(4, rng=v, xp=torch), [2, 3, 2**40, 2**64 - 1]),
        (lambda _, v: gds.random_orthogonal(4, rng=1, det=v, xp=torch), [1, -1, 1]),
        (lambda _, v: gds.random_orthogonal(4, rng=1, start=v, xp=torch), [2, 3, 2**40, 2**63 + 1]),
        (lambda _, v: gds.random_orthogonal(4, rng=1, max_angle=v, xp=torch), [0.5, 0.25, 3.0]),
        (lambda _, v: gds.ones_basis(v, xp=torch), [3, 4, 5]),
        (lambda x, v: gds.rotate(x, axis=v, rng=1), [0, 1, -1, -2]),
        (lambda x, v: gds.rotate(x, v, rng=v), [2, 3, 4]),
        (lambda x, v: gds.is_gds(x, atol=v), [0.5, 100.0, 0.1]),
        (lambda x, v: gds.is_orthogonal_gds(x, atol=v), [0.5, 100.0, 0.1]),
        (lambda x, v: gds.from_angles(x, plus_ones=v, minus_ones=v - 1), [2, 3, 4, 1]),
        (lambda x, v: gds.yang_baxter_error(x, probes=v, rng=v), [2, 3, 4]),
        (lambda x, v: gds.symmetric_3x3(x / 3, root=v, check=v == "larger"), ["larger", "smaller"]),
    ],
)
def test_scalar_options_may_change_between_compiled_calls(compiled, call, values):
    x, function = torch.tensor(np.random.default_rng(0).uniform(size=(4, 4))), compiled(call)
    for value in values:
        torch.testing.assert_close(function(x, value), call(x, value))


@every
def test_torch_default_device_is_not_used(case):
    arrays = list(map(torch.tensor, case.inputs()))
    with torch.device("meta"):
        same(case(*arrays), case(*case.inputs()))


@every
def test_no_value_is_read_back_without_checks(case):
    """Reading a tensor on the meta device raises."""
    found = case.unchecked(*(torch.tensor(x).to("meta") for x in case.inputs()))
    assert [(x.is_meta, x.shape) for x in found] == [(True, x.shape) for x in case(*case.inputs())]


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.seen.append((func.__name__.split(".")[0], getattr(args[0], "dtype", None) if args else None))
        return func(*args, **kwargs or {})


@every
def test_no_scalar_is_read_from_a_real_tensor_without_checks(case):
    arrays = singles(case.inputs())
    with Operations() as operations:
        case.unchecked(*arrays)
    assert "_local_scalar_dense" not in dict(operations.seen)


def calls():
    for name, case in CASES.items():
        yield pytest.param(lambda xp, convert, case=case: case(*convert(case.inputs())), id=name)  # noqa: ARG005
    for name, make in MAKERS.items():
        yield pytest.param(lambda xp, _, make=make: (make(xp=xp),), id=name)


@pytest.mark.parametrize("call", list(calls()))
def test_torch_keeps_its_accuracy_under_autocast_and_tf32(call):
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cpu"), gds.use_kernels(False), Operations() as operations:
            found = call(torch, singles)
            assert torch.is_autocast_enabled("cpu")
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert all(x.dtype in (torch.float32, torch.bool) for x in found)
    same(found, call(np, list), 5e-5)
    # This processor may ignore TF32, so also see that no float32 product ran.
    assert {dtype for name, dtype in operations.seen if name in ("mm", "bmm", "mv", "dot", "addmm")} <= {
        torch.float64
    }


@pytest.mark.parametrize("call", list(calls()))
def test_jax_export_for_cuda_has_no_product_at_default_precision(call):
    def function():
        return call(jnp, lambda values: [jnp.asarray(x) + 0 for x in values])

    text = jax.export.export(jax.jit(function), platforms=["cuda"])().mlir_module()
    assert "func.func" in text
    assert [line for line in re.findall(r".*stablehlo\.dot.*", text) if "HIGHEST, HIGHEST" not in line] == []


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_new_arrays_go_where_they_are_asked_to(b, make):
    assert b.owns(make(**b.options))
    if b.library == "torch":
        with torch.device("meta"):
            assert make(xp=torch).is_meta
            b.close(make(**b.options), make())


@pytest.mark.parametrize("n", [4, 20])
def test_launches_on_an_accelerator_do_not_grow_with_the_batch(n):
    """The meta device stands in for a GPU."""
    counts = []
    for batch in (10, 10, 50_000):
        with Operations() as operations:
            a = gds.random_orthogonal(n, batch, xp=torch, device="meta")
            gds.from_unconstrained(gds.linalg.qr(a).Q)
        counts.append(len(operations.seen))
        assert not {"linalg_qr", "linalg_householder_product"} & set(dict(operations.seen))
    assert counts[1] == counts[2]
