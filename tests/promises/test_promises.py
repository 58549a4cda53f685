import json
from pathlib import Path

import numpy as np
import pytest

import hmle
from promises import models, surface

RELEASES = sorted(Path(__file__).parent.glob("version-*"))
FILES = [
    pytest.param(folder / f"{name}.hmle", record, id=f"{folder.name}-{name}")
    for folder in RELEASES
    for name, record in json.loads((folder / "models.json").read_text()).items()
]


def test_released_names_signatures_and_flags_only_grow():
    now = surface.describe()
    assert RELEASES
    for folder in RELEASES:
        assert list(surface.broken_promises(json.loads((folder / "names.json").read_text()), now)) == []


@pytest.mark.filterwarnings("ignore:.*no finite mean")
@pytest.mark.parametrize(("path", "record"), FILES)
def test_a_released_model_file_predicts_as_it_did(path, record, tmp_path):
    hmle.load(path).save(tmp_path / "again.hmle")
    for file in (path, tmp_path / "again.hmle"):
        found = models.answers(file, path.with_name("sites.csv"), record["inputs"])
        for name, expected in record["answers"].items():
            np.testing.assert_allclose(found[name], expected, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("name", ["varying", "poisson", "student_t"])
def test_a_released_model_file_gains_profiles(name):
    gp = hmle.load(Path(__file__).with_name("version-2") / f"{name}.hmle")
    profile = gp.profile_likelihood("length_scale", [gp.covariance_.length_scale])
    assert profile.log_likelihood[0] == pytest.approx(gp.log_likelihood_, abs=0.1)


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4: 0, None),
        (lambda a=0, b=1, c=2: 0, None),
        (lambda a, *, c=2: 0, "b is gone"),
        (lambda a, d=3, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, b=1, *, c=5: 0, "the default of c was 2"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and has no default"),
    ],
)
def test_which_changes_of_a_signature_count(changed, fault):
    old, new = ({"f": surface._entry(function)} for function in (lambda a, b=1, *, c=2: 0, changed))
    assert list(surface.broken_promises(old, new)) == ([f"f: {fault}"] if fault else [])


def test_which_changes_of_a_flag_count():
    old = {"hmle fit --trend": {"takes": [1], "includes": ["zero"]}, "hmle fit --json": {"takes": [0]}}
    new = {"hmle fit --trend": {"takes": [2], "includes": ["linear"]}, "hmle fit --new": {"takes": [0]}}
    assert list(surface.broken_promises(old, new)) == [
        "hmle fit --trend lost 'zero'",
        "hmle fit --trend lost 1",
        "hmle fit --json is gone",
    ]
