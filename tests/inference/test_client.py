import pickle
import warnings

import numpy as np
import pytest
from clusters import local_client
from sklearn.base import clone

import hmle
from hmle.inference import scout
from hmle.kriging import universal as kriging
from hmle.linalg.ldl.distributed import DistributedFactor


def test_likelihoods_and_prediction_chunks_run_on_the_workers(monkeypatch):
    monkeypatch.setattr(scout, "SCORED_EXACTLY", 0)
    monkeypatch.setattr(kriging, "_SITES_PER_JOB", 40)
    X = np.random.default_rng(0).random((200, 2))
    y = hmle.simulate(X, hmle.Matern(1, 0.1, 1.0, 0.05), 1)
    local = hmle.GaussianProcess().fit(X, y)
    with local_client() as client:
        jobs, send = [], client.map
        monkeypatch.setattr(
            client, "map", lambda f, items, **kw: jobs.append(len(items)) or send(f, items, **kw)
        )
        gp = clone(hmle.GaussianProcess(client=client)).fit(X, y)
        found = gp.predict(X + 0.01, return_std=True)
        assert pickle.loads(pickle.dumps(gp)).client is None
    assert jobs == [3, 5]
    assert gp.covariance_ == local.covariance_
    for result in (found, gp.predict(X + 0.01, return_std=True)):
        np.testing.assert_allclose(result, local.predict(X + 0.01, return_std=True), atol=1e-10)


@pytest.mark.slow
def test_every_kind_of_model_uses_its_cluster_or_says_that_it_does_not(monkeypatch):
    monkeypatch.setattr(kriging, "_SITES_PER_JOB", 40)
    rng, cov = np.random.default_rng(0), hmle.Matern(1, 0.1, 1.5, 0.05)
    X = rng.random((900, 2))
    y, new = hmle.simulate(X, cov, 1), X[:50] + 0.01
    pair = hmle.Coregional([[1, 0.5], [0.5, 1]], cov.replace(nugget=0), [[0.1, 0.05], [0.05, 0.1]])
    counts, censored = rng.poisson(np.exp(y)), -1 * (y < -1)
    cases = [
        ({"covariance": pair}, np.column_stack([y, y[::-1]]), {}, {"block": 0.05, "block_points": 2}),
        ({"covariance": cov.replace(time_scale=5)}, y, {"time": np.arange(900) % 9}, {"time": 4.5}),
        ({"covariance": cov, "varying": "nugget"}, y, {}, {}),
        ({"covariance": cov, "likelihood": "poisson"}, counts, {}, {}),
        ({"covariance": cov, "optimizer": "brent", "method": "reml"}, y.clip(-1), {"censored": censored}, {}),
    ]
    shared, start = [], DistributedFactor.__init__
    monkeypatch.setattr(DistributedFactor, "__init__", lambda *given: shared.append(1) or start(*given))
    outcomes = []
    with local_client() as client:
        for options, values, known, asked in cases:
            local = hmle.GaussianProcess(fixed="all", **options).fit(X, values, **known)
            shared.clear()
            with warnings.catch_warnings(record=True, action="always") as told:
                gp = clone(local).set_params(solver="hierarchical", client=client).fit(X, values, **known)
            outcomes.append((bool(shared), any("client=" in str(one.message) for one in told)))
            assert abs(gp.log_likelihood_ - local.log_likelihood_) < 0.01
            np.testing.assert_allclose(
                gp.predict(new, True, **asked), local.predict(new, True, **asked), rtol=1e-3, atol=1e-3
            )
    used, warned = (True, False), (False, True)
    assert outcomes == [used, used, warned, warned, used]
