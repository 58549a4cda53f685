import numpy as np
import pytest
from scipy.spatial.distance import cdist

import hmle
from hmle.baselines import NearestNeighbors, NeuralNetwork, RandomForest, holdout

X, X_NEW = np.split(hmle.datasets.competition_sites(700), [600])


def surface(points):
    return 100 + np.sin(4 * points[:, 0]) + points[:, 1]


def test_knn_averages_the_nearest_values_in_the_metric():
    sites, new, y = X * [10, 1], X_NEW * [10, 1], surface(X)
    expected = y[cdist(new, sites).argsort(axis=1)[:, :3]].mean(axis=1)
    np.testing.assert_allclose(NearestNeighbors().fit(sites, y).predict(new), expected)
    across = NearestNeighbors(k=1, metric="sphere").fit([[179, 0], [-170, 0]], [1, 2])
    assert across.predict([[-179, 0]]) == pytest.approx([1])


def test_tuning_averages_more_neighbours_when_there_is_noise():
    noise = np.random.default_rng(0).normal(size=len(X))
    clean, noisy = (NearestNeighbors(tune=True).fit(X, surface(X) + s * noise).setting_["k"] for s in (0, 1))
    assert clean < 8 < noisy


@pytest.mark.parametrize("model", [RandomForest(tune=True), NeuralNetwork(layers=2, epochs=150)])
def test_learns_a_surface_whatever_the_units_and_threads(model):
    predicted = model.fit(5e6 + 1e4 * X, surface(X)).predict(5e6 + 1e4 * X_NEW)
    assert hmle.metrics.rmse(surface(X_NEW), predicted) < 0.3 * surface(X).std()
    with hmle.num_threads(1):
        np.testing.assert_array_equal(
            model.fit(5e6 + 1e4 * X, surface(X)).predict(5e6 + 1e4 * X_NEW), predicted
        )


def test_the_tuned_network_has_the_chosen_shape():
    model = NeuralNetwork(epochs=3, tune=True).fit(X, surface(X))
    assert [len(bias) for bias in model.model_.intercepts_[:-1]] == [
        model.setting_["units"]
    ] * model.setting_["layers"]


def test_the_forest_uses_covariates():
    depth = np.random.default_rng(0).random(700)
    model = RandomForest(trees=10).fit(X, depth[:600], covariates=depth[:600])
    assert hmle.metrics.rmse(depth[600:], model.predict(X_NEW, covariates=depth[600:])) < 0.01
    with pytest.raises(hmle.InputError, match="covariates"):
        model.predict(X_NEW)


def test_holdout_takes_points_or_whole_blocks():
    assert holdout(X, 0.25).sum() == 150
    grid = np.indices((20, 20)).reshape(2, -1).T
    blocks = holdout(grid, 0.25, blocks=4).reshape(4, 5, 4, 5).mean(axis=(1, 3))
    assert sorted(blocks.ravel()) == [0] * 12 + [1] * 4


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: NearestNeighbors(k=0).fit(X, surface(X)), "k must"),
        (lambda: RandomForest().fit(X, [1, 2]), "600 sites"),
        (lambda: holdout(X, 1), "fraction"),
        (lambda: holdout(np.ones((9, 2)), blocks=3), "too few"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(hmle.InputError, match=cause):
        call()
