"""Reproduce Tables 1 to 4 and two examples of Oderda, Smoktunowicz and Kozera, beside their figures."""

import argparse
import importlib

import numpy as np

import gds_array as gds

MODULES = {
    "numpy": "numpy",
    "torch": "torch",
    "jax": "jax.numpy",
    "cupy": "cupy",
    "strict": "array_api_strict",
}
# The published orthogonality, row and column errors.
TABLE_1 = {
    1e-3: (9.12e-20, 1.11e-16, 1.11e-16),
    1e-6: (2.22e-16, 2.71e-16, 2.71e-16),
    1e-9: (5.65e-26, 0, 0),
    1e-12: (4.84e-29, 0, 0),
    1e-14: (6.03e-31, 0, 0),
}
TABLE_2 = {
    1e-3: (1.23e-13, 1.07e-13, 1.03e-13),
    1e-6: (1.12e-11, 9.75e-12, 9.75e-12),
    1e-9: (1.65e-7, 1.43e-7, 1.43e-7),
    1e-12: (1.55e-4, 1.34e-4, 1.34e-4),
    1e-14: (0.0016, 0.0014, 0.0014),
}
TABLE_3 = {10: (1.34e-15,), 50: (2.21e-15,), 100: (2.30e-15,), 500: (3.40e-15,), 1000: (6.34e-15,)}
TABLE_4 = {
    10: (1.34e-15, 1.12e-15, 1.09e-15),
    50: (2.21e-15, 4.50e-15, 4.69e-15),
    100: (2.30e-15, 7.26e-15, 7.56e-15),
    500: (3.40e-15, 2.43e-14, 2.39e-14),
    1000: (6.34e-15, 4.34e-14, 4.03e-14),
}


def experiments(xp, largest):
    """A label, our matrices, and the published errors."""
    rng, sizes = np.random.default_rng(0), [n for n in TABLE_3 if n <= largest]

    def array(values):
        return xp.asarray(values, dtype=xp.float64)

    def basis(n):
        return gds.ones_basis_from(array(rng.normal(size=(n, n))))

    for z, published in TABLE_1.items():
        yield f"Table 1, z={z:g}", gds.symmetric_3x3(array([z])), published
    for z, published in TABLE_2.items():
        yield f"Table 2, z={z:g}", gds.symmetric_3x3_unstable(array([z])), published
    for n in sizes:
        yield f"Table 3, n={n}", basis(n), TABLE_3[n]
    for n in sizes:
        block = gds.linalg.qr(array(rng.normal(size=(n - 1, n - 1)))).Q
        yield f"Table 4, n={n}", gds.from_block(block, basis=basis(n)), TABLE_4[n]
    for n in sizes:
        yield (
            f"random_orthogonal, n={n}",
            gds.random_orthogonal(n, 21, rng=0, xp=xp, dtype=xp.float64),
            TABLE_4[n],
        )
    angles = array(np.angle([0.6 + 0.8j, -0.8 + 0.6j]))
    yield (
        "Eigenvalues",
        gds.from_angles(angles, plus_ones=2, minus_ones=3, basis=basis(9)),
        (1.08e-15, 8.88e-16, 9.15e-16),
    )
    yield "Yang-Baxter", gds.yang_baxter(array([1, -1, 1, 1]), basis=basis(2)), (8.55e-16, 9.28e-16, 9.15e-16)


def main(backend="numpy", largest=1000):
    xp = importlib.import_module(MODULES[backend])
    print("| ours (published) | orthogonality | rows | columns |\n| --- | --- | --- | --- |")
    results = {}
    for label, a, published in experiments(xp, largest):
        medians = [np.median([float(value) for value in xp.reshape(error, (-1,))]) for error in gds.errors(a)]
        results[label] = list(zip(medians, published, strict=False))
        print(f"| {label} |", *(f"{ours:.2e} ({theirs:.2e}) |" for ours, theirs in results[label]))
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=MODULES, default="numpy")
    choice = parser.parse_args().backend
    if choice == "jax":
        importlib.import_module("jax").config.update("jax_enable_x64", True)
    main(choice)
