"""The factorisation on Dask workers on this machine: time, memory, bytes moved and the longest chain."""

import argparse

import numpy as np

import hmle
from benchmarks.common import markdown_table, peak_gb
from benchmarks.measure import MODELS, isolated, timed, warm_up
from hmle.linalg.ldl.box_tree import build_tree
from hmle.linalg.ldl.tiling import plan_tiles
from tests.clusters import local_client


def local(X: np.ndarray, cov: hmle.Matern) -> tuple[float, int, float]:
    F = hmle.factorize(X, cov, "hierarchical")
    return F.logdet, F.nbytes, F.rounding_error


def sent(dask_worker: object) -> int:
    return dask_worker.transfer_outgoing_bytes_total


def on_workers(X: np.ndarray, cov: hmle.Matern, workers: int) -> tuple[float, float, float, float]:
    """The log-determinant, the seconds, the largest worker's peak gigabytes, and the gigabytes moved."""
    with local_client(workers) as client:
        client.run(warm_up)
        F, seconds = timed(hmle.factorize, X, cov, "hierarchical", client=client)
        return F.logdet, seconds, max(client.run(peak_gb).values()), sum(client.run(sent).values()) / 1e9


def longest_chain(X: np.ndarray) -> tuple[int, int]:
    """The tile tasks on the longest path through the graph, and all of them."""
    depths: list[int] = []
    for task in plan_tiles(build_tree(X, np.eye(2), tiled=True)):
        depths.append(1 + max((depths[source] for source in task.sources), default=0))
    return max(depths), len(depths)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, nargs="+", default=[90_000, 300_000, 900_000])
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 4])
    parser.add_argument("--model", default="G5", choices=MODELS)
    args = parser.parse_args()
    header = [
        "n",
        "run",
        "seconds",
        "largest peak GB",
        "client GB",
        "GB moved",
        "chain / tasks",
        "change in log|C|",
    ]
    print(markdown_table(header, []))
    for n in args.n:
        X, cov = hmle.datasets.competition_sites(n), MODELS[args.model]
        (expected, nbytes, rounding), seconds, peak = isolated(local, X, cov)
        run = f"threads, {nbytes / 1e9:.1f} GB of factors, rounding {rounding:.0e}"
        print(f"| {n:,} | {run} | {seconds:.1f} | {peak:.2f} | | | | |", flush=True)
        chain = "{} / {}".format(*longest_chain(X))
        for workers in args.workers:
            (logdet, seconds, peak, moved), _, client = isolated(on_workers, X, cov, workers)
            figures = f"{seconds:.1f} | {peak:.2f} | {client:.2f} | {moved:.2f} | {chain}"
            print(f"| {n:,} | {workers} workers | {figures} | {logdet - expected:+.0e} |", flush=True)
