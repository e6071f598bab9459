"""The rules that every function shares: what comes in comes out, and bad input is named."""

import importlib
import re

import numpy as np
import optional
import pytest
from backends import host, same
from cases import CASES, batched, every
from optional import da, dask, jnp, pd, torch

import gds_array as gds


def test_the_table_holds_every_public_function():
    public = {getattr(module, name) for module in (gds, gds.linalg) for name in module.__all__}
    without_arrays = {gds.linalg, gds.nn, gds.use_kernels, gds.ones_basis, gds.random_orthogonal}
    without_arrays |= {gds.regular_hadamard, gds.Errors, gds.linalg.QR}
    assert public - without_arrays == {case.function for case in CASES.values()}


@pytest.mark.parametrize("path", ["gds_array", "gds_array.linalg", "gds_array.nn.torch", "gds_array.nn.jax"])
def test_nothing_is_exported_by_accident(path):
    optional.require(*path.split(".")[2:])
    module = importlib.import_module(path)
    assert sorted(name for name in vars(module) if not name.startswith("_")) == sorted(module.__all__)


@every
def test_keeps_library_device_dtype_and_inputs(b, case):
    values = case.inputs(2) if case.batched else case.inputs()
    arrays = [b.array(value) for value in values]
    found = case(*arrays)
    assert all(b.owns(x) for x in found)
    same(found, case(*values), 500 * b.eps)
    for array, value in zip(arrays, values, strict=True):
        np.testing.assert_array_equal(host(array), host(b.array(value)))


@batched
@pytest.mark.parametrize("batch", [(), (0,), (2, 1, 3)], ids=str)
@pytest.mark.only("numpy-64", "torch-64", "strict-64", "jax-64", "cupy-64")
def test_works_matrix_by_matrix(b, case, batch):
    values, form = case.inputs(*batch), case(*case.inputs())
    singles = [case(*(value[index] for value in values)) for index in np.ndindex(batch)]
    expected = [
        np.reshape([single[i] for single in singles], batch + like.shape) for i, like in enumerate(form)
    ]
    same(case(*map(b.array, values)), expected)


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case.batched and len(case.arguments) == 2]
)
def test_batch_axes_broadcast(name):
    case = CASES[name]
    x, y = case.inputs(3, 1)[0], case.inputs(2)[1]
    same(case(x, y), case(np.repeat(x, 2, axis=1), np.stack([y] * 3)))
    with pytest.raises(ValueError, match=r"batch axes that broadcast.*\(3,\).*\(2,\)"):
        case(x[:, 0], y)


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


@every
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        read_only,
        np.ma.array,
        lambda x: np.stack([x, x], axis=-1)[..., 1],
        lambda x: np.array(x, order="F"),
        lambda x: x.astype(x.dtype.newbyteorder(">")),
        lambda x: [x.item, lambda: pd.Series(x), lambda: pd.DataFrame(x)][x.ndim](),
    ],
    ids=["list", "read-only", "unmasked", "strided", "fortran", "big-endian", "pandas"],
)
def test_accepts_any_form_of_host_data(case, form):
    found = case(*map(form, case.inputs()))
    assert all(type(x) is np.ndarray or np.isscalar(x) for x in found)
    same(found, case(*case.inputs()))


@every
@pytest.mark.parametrize(("xp", "default"), [(np, np.float64), (torch, torch.float32), (jnp, jnp.float32)])
def test_integers_become_the_default_float(case, xp, default):
    values = [
        np.array(value) for value in case.integers or [np.rint(3 * x).astype(int) for x in case.inputs()]
    ]
    found = case(*map(xp.asarray, values))
    assert all(x.dtype in (default, xp.bool) for x in found)
    same(found, case(*(value.astype(float) for value in values)), 1e-4)


@every
@pytest.mark.parametrize(("xp", "dtype"), [(np, np.float16), (torch, torch.bfloat16), (jnp, jnp.bfloat16)])
def test_half_precision_is_computed_in_float32(case, xp, dtype):
    values = case.inputs() if case.function is not gds.from_eigenvalues else [np.array([1.0, -1, 1])]
    arrays = [xp.asarray(value, dtype=dtype) for value in values]
    found = case(*arrays)
    assert all(x.dtype in (dtype, xp.bool) for x in found)
    if case.smooth:
        same(found, case.unchecked(*map(host, arrays)), 2**-8)
    else:  # a verdict allows for the rounding of its argument
        assert host(found[0])


@every
def test_refuses_what_it_would_have_to_cast(case):
    for i, name in enumerate(case.arguments):
        values = case.inputs()
        bad = {
            "masked": np.ma.array(values[i], mask=True),
            "numbers": values[i].astype(str),
            "real": values[i] + 0j,
        }
        for cause, value in list(bad.items())[: 2 if name == "eigenvalues" else 3]:
            with pytest.raises((TypeError, ValueError), match=f"{re.escape(name)} must .*{cause}"):
                case(*values[:i], value, *values[i + 1 :])
    if len(values) > 1:
        with pytest.raises(TypeError, match="must come from the same library"):
            case(*values[:-1], torch.asarray(values[-1]))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.inputs()[0].ndim > 0])
def test_refuses_too_few_axes(name):
    with pytest.raises(ValueError, match=r"must have .*\(\)"):
        CASES[name].unchecked(np.array(1.0), *CASES[name].inputs()[1:])


@every
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.only("numpy-64", "torch-32", "jax-64", "strict-32", "cupy-32")
def test_names_the_first_value_that_is_not_finite(b, case, value):
    for i, name in enumerate(case.arguments):
        values = case.inputs(2) if case.batched else case.inputs()
        values[i][1:] = value
        arrays = list(map(b.array, values))
        if case.checks:
            with pytest.raises(
                ValueError, match=rf"{re.escape(name)} must be (positive and )?finite.* at index \(?1"
            ):
                case(*arrays)
        results = [host(x) for x in case.unchecked(*arrays)]  # which must not raise
        if case.batched:  # nor spoil the good matrix
            same([x[0] for x in results], case(*(value[0] for value in values)), 500 * b.eps)
        if not case.checks:
            assert all(not x[1] if x.dtype == bool else np.isnan(x[1]) for x in results)


@batched
def test_refuses_at_once_what_cannot_fit(case):
    arrays = [np.broadcast_to(x, (10**13, *x.shape)) for x in case.inputs()]
    with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB.*smaller batch"):
        case(*arrays)


@every
@pytest.mark.parametrize("batch", [(), (3, 2)], ids=str)
def test_dask_arrays_stay_lazy(case, batch):
    values = case.inputs(*batch) if case.batched else case.inputs()
    arrays = [da.from_array(value, chunks=2 if case.batched else (-1, 1)[-value.ndim :]) for value in values]

    def forbidden(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=forbidden):
        found = case(*arrays)
    expected = case(*values)
    assert [(type(x), x.shape, x.dtype) for x in found] == [(da.Array, y.shape, y.dtype) for y in expected]
    same(dask.compute(*found), expected)
