"""The case study of Heaton et al. (2019). The model is chosen by BIC, from the training data alone."""

import argparse
import logging
import time
import warnings

import numpy as np

import hmle
from benchmarks.common import data_dir, markdown_table

MODELS = {
    "one": {},
    "two": {"n_structures": 2, "anisotropic": True},
    "three": {"n_structures": 3, "anisotropic": True},
    "varying": {"n_structures": 3, "anisotropic": True, "varying": ("variance", "nugget")},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    parser.add_argument("--verbose", action="store_true", help="log each likelihood")
    args = parser.parse_args()
    if args.verbose:
        logging.basicConfig(format="%(asctime)s %(message)s")
        logging.getLogger("hmle.inference").setLevel(logging.DEBUG)
    train, test = (
        np.loadtxt(data_dir() / "heaton" / f"satellite_{part}.csv", delimiter=",", skiprows=1)
        for part in ("train", "test")
    )
    warnings.simplefilter("ignore", hmle.HmleWarning)  # the summaries repeat them
    rows, criteria = [], {}
    for name in args.models:
        wall, cpu = time.perf_counter(), time.process_time()
        gp = hmle.GaussianProcess(trend="quadratic", **MODELS[name])
        criteria[name] = gp.fit(train[:, :2], train[:, 2]).bic_
        print(f"{name}\n{gp.summary()}", flush=True)
        scores = hmle.metrics.scores(
            test[:, 2], *gp.predict(test[:, :2], return_std=True, include_noise=True)
        )
        times = f"{time.perf_counter() - wall:.0f}", f"{time.process_time() - cpu:.0f}"
        rows.append(
            (name, f"{gp.bic_:.0f}", *(f"{s:.3f}" for s in scores.values()), gp.n_evaluations_, *times)
        )
        header = ("model", "BIC", *scores, "factorisations", "seconds", "CPU seconds")
        print(f"\n{markdown_table(header, rows)}\n", flush=True)
    print("Chosen by BIC:", min(criteria, key=criteria.__getitem__))


if __name__ == "__main__":
    main()
