import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import hmle
from hmle.inference import likelihood, scout

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
VERSION_1 = Path(__file__).with_name("version1.hmle")
X = np.random.default_rng(0).random((60, 3))
y = np.exp(hmle.simulate(X[:, :2], hmle.Matern(1, 0.2, 1.0, 0.05), 1))


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "tukey", "trend": "linear", "covariate_columns": [2], "bounds": {"nu": (0.4, 3)}},
        {"transform": "log", "metric": "sphere", "anisotropic": True, "covariate_columns": slice(2, None)},
        {"n_structures": 2, "method": "reml", "fixed": {"nu": 1.5}},
        {"covariance": hmle.Matern(1, (0.2, 0.3, 5)), "fixed": ("nu",), "trend": "zero"},
    ],
)
def test_round_trip(options, tmp_path):
    gp = hmle.GaussianProcess(**options).fit(X, y, noise=X[:, 0] / 50)
    gp.metadata_["value"] = "Zn (µg/g)"
    gp.save(tmp_path / "m")
    loaded = hmle.load(tmp_path / "m")
    assert (loaded.summary(), loaded.metadata_) == (gp.summary(), gp.metadata_)
    np.testing.assert_array_equal(loaded.predict(X + 0.01, True), gp.predict(X + 0.01, True))
    np.testing.assert_array_equal(loaded.leave_one_out(), gp.leave_one_out())
    assert loaded.fit(X, y, noise=X[:, 0] / 50).summary() == gp.summary()


def test_version_1_predicts_as_a_new_fit_of_its_model():
    old = hmle.load(VERSION_1)
    new = hmle.GaussianProcess(old.covariance_, fixed="all", trend="linear").fit(old.X_train_, old.y_train_)
    np.testing.assert_allclose(old.predict(X[:, :2], True), new.predict(X[:, :2], True), rtol=1e-8)


def test_truncated_damaged_and_newer_files(tmp_path):
    content, path = VERSION_1.read_bytes(), tmp_path / "m"
    for broken in (b"", b"x,y\n", content[:300], content[:-9], content[:900] + b"\xff" + content[901:]):
        path.write_bytes(broken)
        with pytest.raises(hmle.InputError, match="truncated or damaged"):
            hmle.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps({"format": "hmle model", "version": 99}))
    with pytest.raises(hmle.InputError, match="newer format"):
        hmle.load(path)


def test_pickled_arrays_are_refused(tmp_path):
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(tmp_path / "m", "w") as target:
        target.writestr("model.json", source.read("model.json"))
        with target.open("sites.npy", "w") as member:
            np.save(member, np.array([{}], object))
    with pytest.raises(hmle.InputError, match="not an array of float64"):
        hmle.load(tmp_path / "m")


def test_an_interrupted_fit_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(scout, "SCORED_EXACTLY", 0)
    whole = hmle.GaussianProcess().fit(X[:, :2], y)
    gp, evaluate, calls = hmle.GaussianProcess(checkpoint=tmp_path / "c"), likelihood._evaluate, []

    def interrupt_the_fourth(*arguments):
        calls.append(arguments)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(likelihood, "_evaluate", interrupt_the_fourth)
    with pytest.raises(KeyboardInterrupt):
        gp.fit(X[:, :2], y)
    assert gp.fit(X[:, :2], y).covariance_ == whole.covariance_
    assert gp.n_evaluations_ == whole.n_evaluations_ - 3
    with pytest.warns(hmle.HmleWarning, match="other data"):
        gp.fit(X[:, :2], np.log(y))
    (tmp_path / "c").write_text("notes")
    with pytest.raises(hmle.InputError, match="not an hmle checkpoint"):
        gp.fit(X[:, :2], y)
