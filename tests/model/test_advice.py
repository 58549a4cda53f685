"""Whatever a summary advises is accepted, in Python and at the command line."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import hmle
from hmle import GaussianProcess, InputError, Matern
from hmle.cli.main import main
from hmle.cli.spelling import with_flags
from hmle.covariance import find_family
from hmle.inference.advice import advised_options
from hmle.models.observation import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
RANDOM = np.random.default_rng(0)
X = RANDOM.random((240, 2))
FIELD = hmle.simulate(X, Matern(1, 0.15, 1.5), 0)
NOISE = RANDOM.standard_normal(240)
PLAIN = FIELD + 0.3 * NOISE
UNEVEN = 0.3 * FIELD + 0.05 * 40 ** X[:, 0] * NOISE
HEAVY = FIELD + 0.2 * RANDOM.standard_t(1.5, 240).clip(-25, 25)
WILD = np.where(np.arange(240) == 7, 80, PLAIN + 9)
SMOOTH = np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1]) + 0.02 * NOISE
EVEN_COUNTS = RANDOM.binomial(12, 1 / (1 + np.exp(-FIELD / 2))).astype(float)
WILD_COUNTS = np.where(np.arange(240) == 7, 9000, EVEN_COUNTS + 20)
SECOND = FIELD + 0.3 * RANDOM.standard_normal(240)
STATIONS = {"time": np.arange(240) % 2}
HELD = {"nu": 1.5}

# The options, the values, the keywords, and the options that the summary must advise.
CASES = {
    "uneven": ({"fixed": HELD}, UNEVEN, {}, {"varying"}),
    "uneven, no nugget": ({"fixed": {"nu": 0.5, "nugget": 0}}, UNEVEN, {}, {"varying"}),
    "uneven, on the H-matrix": ({"fixed": HELD, "solver": "hmatrix"}, UNEVEN, {}, set()),
    "uneven, two variables": ({"fixed": HELD}, np.column_stack([UNEVEN, SECOND]), {}, {"varying"}),
    "uneven and censored": ({"fixed": HELD}, UNEVEN.clip(-1), {"censored": -1 * (UNEVEN < -1)}, {"varying"}),
    "heavy": ({"fixed": HELD, "method": "reml"}, HEAVY, {}, {"likelihood"}),
    "heavy, with surfaces": ({"fixed": HELD, "varying": "variance"}, HEAVY, {}, {"likelihood"}),
    "heavy, under a log": ({"fixed": HELD, "transform": "log"}, np.exp(HEAVY), {}, {"likelihood"}),
    "heavy, one of two": ({"fixed": HELD}, np.column_stack([PLAIN, HEAVY]), {}, {"likelihood"}),
    "wild": ({"fixed": HELD}, WILD, {}, {"likelihood", "transform"}),
    "wild, no nugget": ({"fixed": {"nu": 0.5, "nugget": 0}}, WILD, {}, {"transform"}),
    "wild counts": ({"fixed": HELD, "likelihood": "poisson"}, WILD_COUNTS, {}, {"likelihood"}),
    "smooth": ({}, SMOOTH, {}, {"covariance"}),
    "smooth, with bounds": ({"bounds": {"nu": (1, 20)}}, SMOOTH, {}, set()),
    "even counts": ({"fixed": HELD, "likelihood": "negative_binomial"}, EVEN_COUNTS, {}, {"likelihood"}),
    "normal noise": ({"fixed": HELD, "likelihood": "student_t"}, PLAIN, {}, {"likelihood"}),
    "no lumps": (
        {"fixed": HELD, "likelihood": "tweedie"},
        np.random.default_rng(0).gamma(3, np.exp(FIELD)),
        {},
        {"likelihood"},
    ),
    "lasting": ({"fixed": HELD}, PLAIN, STATIONS, {"fixed"}),
}


def advice(gp):
    found = gp.to_dict()
    sentences = [one for text in found["warnings"] + found["notes"] for one in re.split(r"(?<=\.) ", text)]
    return {one: options for one in sentences if (options := advised_options(one))}


@pytest.mark.parametrize("name", CASES)
def test_each_piece_of_advice_is_followed_and_not_refused(name):
    options, y, keywords, wanted = CASES[name]
    given = advice(GaussianProcess(**options).fit(X, y, **keywords))
    advised = {key for changes in given.values() for key in changes}
    assert advised >= wanted if wanted else not advised
    for changes in given.values():
        changes["fixed"] = options.get("fixed", {}) | changes.get("fixed", {})
        assert np.isfinite(GaussianProcess(**options | changes).fit(X, y, **keywords).log_likelihood_)


def test_surfaces_that_can_make_two_variables_one_end_at_a_peak_or_in_a_warning():
    """Both have the same field and the same noise, so the information may be singular."""
    gp = GaussianProcess(fixed=HELD, varying=("variance", "nugget")).fit(X, np.column_stack([UNEVEN, PLAIN]))
    assert np.isfinite(gp.log_likelihood_)
    assert gp.converged_ or "did not converge" in gp.summary()


def test_the_cases_cover_all_the_advice_that_parameters_declare():
    owners = [*MODELS.values(), *map(find_family, ("matern", "gneiting", "spherical", "squared-exponential"))]
    declared = {key for owner in owners for key, one in owner.parameters.items() if one.advice}
    assert declared == {"nu", "size", "df", "power", "time_scale"}  # the last five cases


@pytest.mark.parametrize("name", ["uneven, no nugget", "heavy, one of two", "smooth", "lasting"])
def test_the_command_line_spells_it_as_flags_that_it_accepts(name, tmp_path, capsys):
    options, y, keywords, _ = CASES[name]
    values = pd.DataFrame(y).add_prefix("v")
    values.assign(x=X[:, 0], y=X[:, 1], **keywords).to_csv(tmp_path / "a.csv", index=False)
    line = f"fit {tmp_path / 'a.csv'} --value {','.join(values)}" + " --time time" * bool(keywords)
    line += "".join(f" --fix {key}={value}" for key, value in options.get("fixed", {}).items())
    assert main(shlex.split(line)) == 0
    flags = re.findall(r"[Tt]ry (--[\w-]+ [\w,=-]+)", capsys.readouterr().out)
    assert flags
    for flag in flags:
        assert main(shlex.split(f"{line} {flag}")) == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_ties_at_a_limit_get_advice_to_censor_and_none_to_vary(sign):
    y = sign * np.maximum(FIELD + 4 * X[:, 0] - 1.5 + 0.2 * NOISE, 0)
    summary = GaussianProcess(fixed=HELD).fit(X, y).summary()
    assert (
        f"{np.sum(y == 0)} of the 240 values are tied at the {'lowest' if sign > 0 else 'highest'}" in summary
    )
    assert "varying" not in summary
    assert ("--censor-below" in with_flags(summary)) == (sign > 0)
    censored = GaussianProcess(fixed=HELD, varying=("variance", "nugget")).fit(
        X, y, censored=-sign * (y == 0)
    )
    assert "tied" not in censored.summary()
    assert "censored=" not in GaussianProcess(fixed=HELD | {"nugget": 0}).fit(X, y).summary()


def sloping_field(seed):
    sites = np.random.default_rng(seed).random((300, 2))
    return sites, hmle.simulate(sites, Matern(1, 0.1, 1.5, 0.04), seed) + 6 * sites[:, 0]


@pytest.mark.parametrize("seed", range(3))
def test_a_variance_that_collapses_onto_ties_is_refused(seed):
    sites, field = sloping_field(seed)
    gp = GaussianProcess(fixed=HELD, varying=("variance", "nugget"))
    with pytest.raises(InputError, match=r"120 of the 300 values are tied at 0, and the variance collapsed"):
        gp.fit(sites, np.maximum(field - np.quantile(field, 0.4), 0))
    assert gp.fit(sites, field.round(1)).converged_  # the ties of mere rounding do no harm
