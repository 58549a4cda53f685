"""A model file with any one bit flipped in its directory or its header loads the same, or is refused."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import hmle
from hmle.front.model_file import read_model

RELEASED = Path(__file__).parents[1] / "promises" / "version-2"
pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")


def content_of(path):
    posterior = read_model(path).posterior
    return repr([posterior.problem.sample, posterior.problem.options, posterior.fit])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, X = tmp_path_factory.mktemp("model") / "counts.hmle", np.arange(6.0)[:, None]
    gp = hmle.GaussianProcess(hmle.Matern(), fixed="all", likelihood="poisson")
    gp.fit(X, [0, 3, 9, 4, 1, 5], exposure=4, censored=[0, 0, 1, 0, 0, 0]).save(path)
    return path


def flips(path, places, scratch):
    """How many of the flips at these places load."""
    whole, wanted, loaded = path.read_bytes(), content_of(path), 0
    scratch.write_bytes(whole)
    with scratch.open("r+b", buffering=0) as file:
        for place in places:
            for bit in range(9):  # the last puts the byte back
                file.seek(place)
                file.write(bytes([(whole[place] ^ 1 << bit) & 255]))
                if bit < 8:
                    try:
                        assert content_of(scratch) == wanted, (place, bit)
                        loaded += 1
                    except hmle.InputError:
                        pass
    return loaded


def test_each_bit_of_the_header(saved, tmp_path):
    with zipfile.ZipFile(saved) as archive:
        end = archive.infolist()[1].header_offset
    assert 0 < flips(saved, range(end), tmp_path / "flipped") < 8 * 30  # only unused fields of the zip's own


def directory(path):
    with zipfile.ZipFile(path) as archive:
        return range(archive.start_dir, path.stat().st_size)


@pytest.mark.slow
def test_each_bit_of_the_directory(saved, tmp_path):
    assert 0 < flips(saved, directory(saved), tmp_path / "flipped") < 4 * len(directory(saved))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "censored", "noise"])
def test_each_bit_of_a_released_directory(name, tmp_path):
    path = RELEASED / f"{name}.hmle"
    assert flips(path, directory(path), tmp_path / "flipped") > 0


@pytest.mark.parametrize("name", ["new", "poisson", "censored", "student_t", "time"])
def test_a_member_that_the_header_implies_must_be_there(name, saved, tmp_path):
    with zipfile.ZipFile(saved if name == "new" else RELEASED / f"{name}.hmle") as source:
        for lost in source.namelist():
            with zipfile.ZipFile(tmp_path / "less.hmle", "w") as target:
                for member in set(source.namelist()) - {lost}:
                    target.writestr(member, source.read(member))
            with pytest.raises(hmle.InputError, match="damaged"):
                hmle.load(tmp_path / "less.hmle")
