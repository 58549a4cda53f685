"""Time and accuracy of kernel_product, HMatrix and MLOE at scale."""

import argparse

import numpy as np

import hmle
from benchmarks.common import markdown_table, peak_gb
from benchmarks.measure import timed
from hmle.datasets import DESIGNS, competition_sites
from hmle.hmatrix import kernel_product

G5 = DESIGNS["G5"].covariance


def cases(n):
    random = np.random.default_rng(0)
    even, normal = competition_sites(n), random.normal(size=(n, 3))
    clump = random.integers(50, size=n)
    yield "even", even, G5
    yield "even, ν = 0.6", even, DESIGNS["G8"].covariance
    yield "nested, anisotropic", even, G5.replace(angle=30, ratio=0.2) + G5.replace(length_scale=0.005)
    yield "clustered", even[clump] + 10 ** (-1 - clump[:, None] / 12) * normal[:, :2], G5
    yield "grid", np.column_stack(np.divmod(np.arange(n), int(n**0.5))) / n**0.5, G5
    yield "each site four times", even[np.arange(n) // 4], G5
    yield "line", even[:, :1].copy(), G5
    yield "sphere", 0.5 * normal / np.linalg.norm(normal, axis=1, keepdims=True), G5
    yield "cube", random.random((n, 3)), G5


def products(n, only):
    for name, X, cov in cases(n):
        if only and name not in only:
            continue
        picked, weights = np.arange(4) * (n // 4), np.zeros((n, 4))
        weights[picked, range(4)] = 1
        sums, seconds = timed(kernel_product, X, X, cov, weights, atol=1e-13 * cov.variance)
        yield name, f"{seconds:.1f}", f"{np.abs(sums - cov.matrix(X, X[picked])).max() / cov.variance:.0e}"


def matrices(n):
    X, v = competition_sites(n), np.random.default_rng(0).normal(size=n)
    exact = kernel_product(X, X, G5, v, atol=1e-13)
    hmle.HMatrix(X[:1000], G5) @ v[:1000]
    for name, value in (("tol", 1e-4), ("tol", 1e-8), ("rank", 20)):
        H, build = timed(hmle.HMatrix, X, G5, **{name: value})
        product, seconds = timed(H.matvec, v)
        error = np.linalg.norm(product - exact) / np.linalg.norm(exact)
        yield f"{name}={value:g}", f"{build:.1f}", f"{H.nbytes / 1e9:.2f}", f"{seconds:.2f}", f"{error:.0e}"
        del H


def efficiencies(n, only):
    X, sites = np.split(competition_sites(n + 1000), [n])
    hmle.factorize(X[:3000], G5, solver="hierarchical").solve(X[:3000])
    for name in only or ("G5", "G13"):
        true = DESIGNS[name].covariance
        once = timed(hmle.factorize, X, true)[1]
        seconds = timed(hmle.metrics.mloe_mmom, X, sites, true, true.replace(nu=1.002 * true.nu))[1]
        yield name, f"{once:.1f}", f"{seconds:.1f}", f"{seconds / once:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("product", "matrix", "mloe"))
    parser.add_argument("--n", type=int, default=90_000)
    parser.add_argument("--only", nargs="+", help="rows of the product or mloe table")
    args = parser.parse_args()
    G5.matrix(np.eye(2))  # load the compiled code
    header, rows = {
        "product": (["points", "seconds", "largest error"], products(args.n, args.only)),
        "matrix": (["setting", "build s", "GB", "product s", "error of a product"], matrices(args.n)),
        "mloe": (["design", "factorisation s", "MLOE and MMOM s", "ratio"], efficiencies(args.n, args.only)),
    }[args.table]
    print(markdown_table(header, rows), f"Peak memory: {peak_gb():.1f} GB", sep="\n\n")


if __name__ == "__main__":
    main()
