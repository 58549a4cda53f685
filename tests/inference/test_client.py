import pickle

import numpy as np
from clusters import local_client
from sklearn.base import clone

import hmle
from hmle.inference import estimate
from hmle.kriging import universal as kriging


def test_likelihoods_and_prediction_chunks_run_on_the_workers(monkeypatch):
    monkeypatch.setattr(estimate, "_SCORED_EXACTLY", 0)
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
