"""Batch sizes that are not numbers, and graphs that hold nothing of ours."""

import numpy as np
import optional
import pytest
from backends import host, same
from cases import CASES
from optional import jax, jnp, torch

import gds_array as gds

optional.require("torch", "jax")


def library(x):
    return torch if isinstance(x, torch.Tensor) else jnp if isinstance(x, jax.Array) else np


def drawn(x):
    return gds.random_orthogonal(4, x.shape[0], rng=1, xp=library(x), dtype=x.dtype)


def of_rows(function, *shape):
    return lambda x: (function(x),), lambda count: [np.random.default_rng(count).normal(size=(count, *shape))]


#: Each has a function, and its arguments for a batch size.
CALLS = {
    **{name: (case, case.inputs) for name, case in CASES.items() if case.batched},
    "rotate": of_rows(lambda x: gds.rotate(x, axis=-1, keep=[1, 2, 0, 4, 5, 1], rng=1), 6),
    "rotate_circulant": of_rows(lambda x: gds.rotate_circulant(x, axis=-1, rng=1), 2, 6),
    "hadamard, across": of_rows(lambda x: gds.regular_hadamard_transform(x.T, axis=0), 4),
    "random_orthogonal": of_rows(drawn, 1),
    "sample_with_moments": of_rows(lambda x: gds.sample_with_moments(5, x[..., 0], x @ x.mT, rng=1), 2, 3),
}
#: Those that give the batch to torch's FFT, SVD or eigensolver.
SOLVED = {"errors", "is_orthogonal_gds", "kron_conjugate", "nearest_orthogonal"}
SOLVED |= {"rotate_circulant", "sample_with_moments"}


class Model(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *arrays):
        return self.function(*arrays)


def batches(inputs):
    """Sizes on both sides of every threshold on a count."""
    for count in (2, 5001):
        yield [np.resize(x, (count, *x.shape[1:])) for x in inputs(3)]


@pytest.mark.parametrize("name", CALLS)
def test_torch_exports_a_batch_that_a_router_chooses(name):
    """Such a size can be compared with nothing, so the graph has no guard on it either."""
    function, inputs = CALLS[name]
    if name in SOLVED:
        optional.require_symbolic_solvers()

    def routed(chosen, *arrays):
        rows = chosen.nonzero()[:, 0]
        return function(*[x[rows] for x in arrays])

    example, any_size = (torch.ones(3, dtype=bool), *map(torch.tensor, inputs(3))), torch.export.Dim("batch")
    program = torch.export.export(
        Model(routed), example, dynamic_shapes=[tuple({0: any_size} for _ in example)]
    )
    for values in batches(inputs):
        chosen = np.arange(len(values[0])) != 1
        found = program.module()(torch.tensor(chosen), *map(torch.tensor, values))
        same(found, function(*[x[chosen] for x in values]), 1e-10)


@pytest.mark.only("jax-64")
@pytest.mark.parametrize("name", CALLS)
def test_jax_exports_a_symbolic_batch(b, name):
    (function, inputs), (batch,) = CALLS[name], jax.export.symbolic_shape("batch")
    shapes = [jax.ShapeDtypeStruct((batch, *x.shape[1:]), x.dtype) for x in inputs(3)]
    exported = jax.export.export(jax.jit(lambda *arrays: function(*arrays)))(*shapes)  # noqa: PLW0108
    same(exported.call(*inputs(3)), function(*inputs(3)), 1e-10)


@pytest.mark.parametrize(
    "name", ["from_unconstrained", "qr", "rotate", "rotate_circulant", "random_orthogonal"]
)
def test_one_compiled_graph_serves_every_batch(name):
    (function, inputs), graphs = CALLS[name], []
    takes_symbols = name != "rotate_circulant" or torch.__version__ >= "2.7"  # as its FFT does
    torch.compiler.reset()
    compiled = torch.compile(
        Model(function), fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph
    )
    for values in batches(inputs):
        arrays = list(map(torch.tensor, values))
        if takes_symbols:
            torch._dynamo.mark_dynamic(arrays[0], 0)
        same(compiled(*arrays), function(*values), 1e-10)
    assert len(graphs) == (1 if takes_symbols else 2)


def test_compiled_factors_may_change_their_sizes(compiled):
    function = compiled(lambda a, b, x: gds.linalg.kron_apply([a, b], x))
    for m, n in ((6, 8), (7, 12), (2, 3)):
        a, b, x = (torch.randn(shape, dtype=torch.float64) for shape in [(m, m), (n, n), (3, m * n)])
        torch.testing.assert_close(function(a, b, x), x @ torch.kron(a, b).T)


def test_a_table_must_be_known_to_be_tall_or_not():
    def exported(shape):
        x = jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape), "float32")
        return jax.export.export(jax.jit(lambda x: gds.rotate(x, rng=1)))(x)

    x = np.random.default_rng(0).normal(size=(40, 20)).astype("f4")
    np.testing.assert_allclose(exported("40, b + 10").call(x), gds.rotate(x, rng=1), atol=1e-5)
    with pytest.raises(TypeError, match="x must be known to be tall or not"):
        exported("40, b")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_onnx_takes_a_model_with_fixed_rotations_and_any_number_of_tokens():
    runtime, _ = map(optional.load, ("onnxruntime", "onnxscript"))
    optional.require_symbolic_solvers()

    def turned(x):
        x = gds.rotate_circulant(gds.regular_hadamard_transform(model.mixer(x), 4), axis=-1, rng=1)
        return gds.rotate(x, axis=-1, rng=2)

    model = Model(turned).eval()
    model.mixer = gds.nn.torch.Mixer(4, 12)
    torch.nn.init.normal_(model.mixer.projection)
    shapes = [({0: torch.export.Dim("tokens")},)]
    graph = torch.onnx.export(
        model, (torch.randn(3, 4, 12),), dynamo=True, dynamic_shapes=shapes, verbose=False
    )
    session, x = runtime.InferenceSession(graph.model_proto.SerializeToString()), torch.randn(500, 4, 12)
    np.testing.assert_allclose(
        session.run(None, {session.get_inputs()[0].name: x.numpy()})[0], host(model(x)), atol=1e-4
    )


def test_a_small_draw_from_a_constant_seed_is_a_constant(compiled):
    key = jax.random.key(7)
    for rng, count, is_constant in ((7, 2**12, True), (key, 1, True), (7, 2**12 + 1, False)):
        draw = jax.jit(lambda rng=rng, count=count: gds.random_orthogonal(4, count, rng=rng, xp=jnp))
        assert ("callback" not in draw.lower().as_text()) == is_constant
        np.testing.assert_allclose(draw(), gds.random_orthogonal(4, count, rng=7, dtype="float32"), atol=1e-5)

    def pair():
        return [gds.random_orthogonal(4, rng=seed, xp=torch) for seed in (1, 2)]

    assert (
        "gds_array"
        not in torch.export.export(
            Model(lambda x: [x + a for a in pair()]), (torch.ones(()),)
        ).graph_module.code
    )
    function = compiled(pair)
    function()[0].zero_()
    torch.testing.assert_close(function(), pair())


def test_a_large_draw_for_each_device_under_shard_map():
    mesh, keys = jax.sharding.Mesh(jax.devices("cpu")[:2], ("d",)), jax.random.split(jax.random.key(0), 2)

    def own(keys):
        return gds.random_orthogonal(3, 100_000, rng=keys[0])

    both = jax.jit(jax.shard_map(own, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")))(keys)
    np.testing.assert_allclose(np.asarray(both)[100_000:], own(keys[1:]), atol=1e-3)
