import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import hmle

pytestmark = pytest.mark.filterwarnings("ignore")
X = np.random.default_rng(0).integers(0, 1000, (80, 3))
y = hmle.simulate(X[:, :2], hmle.Matern(1, 150, 1.5, 0.02), 1) + X[:, 2] / 200


def test_check_estimator():
    # The checks use up to 10 columns, so those past the third are covariates.
    gp = hmle.GaussianProcess(fixed={"nu": 1.5}, covariate_columns=slice(3, None))
    results = check_estimator(gp, on_fail=None)
    failed = {one["check_name"]: str(one["exception"])[:200] for one in results if one["status"] == "failed"}
    assert failed == {}
    assert len(results) > 40


def test_frames_number_types_pickle_and_clone():
    frame = pd.DataFrame(X, columns=["x", "y", "depth"])[["depth", "x", "y"]]
    gp = hmle.GaussianProcess(covariate_columns=["depth"]).fit(frame, pd.Series(y))
    expected = gp.predict(frame, return_std=True)
    for other in (pickle.loads(pickle.dumps(gp)), clone(gp).fit(frame.astype("float32"), y)):
        np.testing.assert_allclose(other.predict(frame, return_std=True), expected)
    separate = hmle.GaussianProcess().fit(X[:, :2], y, covariates=X[:, 2])
    np.testing.assert_allclose(separate.predict(X[:, :2], True, covariates=X[:, 2]), expected)
    with pytest.raises(ValueError, match="order"):
        gp.predict(frame[["x", "y", "depth"]])


def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), hmle.GaussianProcess())
    search = GridSearchCV(pipeline, {"gaussianprocess__covariate_columns": [None, [2]]}, cv=3, n_jobs=2)
    assert search.fit(X, y).best_params_ == {"gaussianprocess__covariate_columns": [2]}
