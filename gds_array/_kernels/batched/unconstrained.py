"""The twins of `rotation_blocked` and `gradient` in `_core.unconstrained`, whose notation this uses.

The gradient in v_j is tau_j S_j v_j, where S_j = P_j' S P_j follows from the one before.
"""

from gds_array._backends.base import Backend
from gds_array._compiler.job import array, integer
from gds_array._compiler.language import Code, Memory, Scratch, Value, Variable
from gds_array._kernels.batched import lanes
from gds_array._kernels.matrix import Matrix, clear, dot, fill, product_entry
from gds_array._typing import Array


def _tau(v: Matrix, j: Value, m: Value) -> Value:
    """Return 2 / |v_j|^2."""
    return 2.0 / dot(v.corner(j, 0), j, v.corner(j, 0), j, m - j)


def vectors(v: Matrix, n: Value, spare: Matrix) -> None:
    """Replace the parameters in `v` by the reflectors' vectors, scaled so that no square overflows.

    Vector j is column j, from row j on.
    """
    code, m = v.memory.code, n - 1
    fill(spare, n, n, lambda i, j: v.get(i, j) - v.get(j, i))
    lanes.extract(spare, n, v)
    for j in code.range(0, m - 1):
        largest = Variable(code.zeros(v.memory.lanes) + 2.0)
        for i in code.range(j + 1, m):
            largest.value = largest.value.at_least(abs(spare.get(i, j)))
        v.set(j, j, 2.0 / largest.value)
        for i in code.range(j + 1, m):
            v.set(i, j, spare.get(i, j) / largest.value)


def _block(x: Matrix, v: Matrix, m: Value) -> None:
    """Write the block X, which is the product of the reflectors with their negations undone."""
    code = x.memory.code
    fill(x, m, m, lambda i, j: code.constant(-1.0).where(i.equals(j), 0.0))
    x.set(m - 1, m - 1, code.constant(1.0))
    for j in code.range(m - 2, -1, -1):
        tau = _tau(v, j, m)
        for column in code.range(j, m):
            weight = tau * dot(v.corner(j, 0), j, x.corner(j, 0), column, m - j)
            for i in code.range(j, m):
                x.set(i, column, x.get(i, column) - weight * v.get(i, j))


def to_matrix(x: Matrix, n: Value, spare: Matrix) -> None:
    """Replace the block X by I + U (X - I) U'."""
    for i in n.code.range(0, n - 1):
        x.set(i, i, x.get(i, i) - 1.0)
    lanes.spread(x, n, spare)
    for i in n.code.range(0, n):
        x.set(i, i, x.get(i, i) + 1.0)


def rotations(
    code: Code, first: Value, stop: Value, work: Scratch, *, out: Memory, batch: Memory, n: Value
) -> None:
    """Write the matrix for each set of parameters in `batch`. n must be above 2."""
    (v, x, spare), m = lanes.squares(work, n, 3), n - 1
    for done in code.tiles(first, stop):
        lanes.load(v, batch, n, n, done, stop)
        vectors(v, n, spare)
        _block(x, v, m)
        to_matrix(x, n, spare)
        lanes.store(x, out, n, n, done, stop)


def gradients(
    code: Code,
    first: Value,
    stop: Value,
    work: Scratch,
    *,
    out: Memory,
    batch: Memory,
    cotangent: Memory,
    n: Value,
) -> None:
    """Write the gradient in the parameters, given the gradient in their matrices as `cotangent`."""
    (v, x, g, s), m = lanes.squares(work, n, 4), n - 1
    for done in code.tiles(first, stop):
        lanes.load(v, batch, n, n, done, stop)
        vectors(v, n, s)
        _block(x, v, m)
        lanes.load(s, cotangent, n, n, done, stop)
        lanes.extract(s, n, g)
        fill(g, m, m, lambda i, j: product_entry(s, i, x.transposed, j, m))
        fill(s, m, m, lambda i, j: g.get(i, j) - g.get(j, i))
        clear(g, m, m)  # It will hold the gradient in Y, less its transpose.
        for j in code.range(0, m - 1):
            tau = _tau(v, j, m)
            for i in code.range(j + 1, m):  # X is no longer needed, so its first column takes z = tau S v.
                x.set(i, 0, tau * dot(s.transposed.corner(j, 0), i, v.corner(j, 0), j, m - j))
                # The vector is (1, Y / 2) times its first entry.
                derivative = x.get(i, 0) * v.get(j, j) * 0.5
                g.set(i, j, derivative)
                g.set(j, i, 0.0 - derivative)
            # S is skew, so H S H = S - z v' + v z'.
            for column in code.range(j + 1, m):
                for i in code.range(j + 1, m):
                    change = v.get(i, j) * x.get(column, 0) - x.get(i, 0) * v.get(column, j)
                    s.set(i, column, s.get(i, column) + change)
        lanes.spread(g, n, s)
        lanes.store(g, out, n, n, done, stop)


def rotation(backend: Backend, x: Array) -> Array:
    out, batch = backend.memory.buffer(x.shape), array(backend.memory.dense(x))
    lanes.job(backend, x.shape).run(rotations, out=array(out), batch=batch, n=integer(x.shape[-1]))
    return backend.memory.from_buffer(out)


def gradient(backend: Backend, x: Array, cotangent: Array) -> Array:
    out, batch, seen = (
        backend.memory.buffer(x.shape),
        *(array(backend.memory.dense(y)) for y in (x, cotangent)),
    )
    job, n = lanes.job(backend, x.shape), integer(x.shape[-1])
    job.run(gradients, out=array(out), batch=batch, cotangent=seen, n=n)
    return backend.memory.from_buffer(out)
