"""What a formula means, and what it may not say."""

import json
import zipfile

import numpy as np
import pytest
from formula_oracle import fit, survey
from hypothesis import given, settings
from hypothesis import strategies as st

import hmle

pytestmark = pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
TABLE = survey(120, 0, vessels=3).assign(year=lambda table: 2000 + table.index % 3, one=1.0)
TABLE["sea level"] = TABLE.heat**2
NO_FIELD = {"variance": 0}


@pytest.mark.parametrize(
    "text",
    [
        "depth * vessel",
        "C(year) + log(depth) + I(heat**2)",
        "C(year) * vessel",
        "vessel + depth:vessel",
        "depth:vessel",
        "(depth + heat + day)**2 - depth:day",
        "vessel / heat",
    ],
)
def test_without_a_field_it_is_least_squares(text):
    api = pytest.importorskip("statsmodels.formula.api")
    theirs = api.ols("z ~ " + text.replace("log", "np.log"), TABLE).fit()
    gp = fit(TABLE, text, fixed=NO_FIELD)
    assert gp.log_likelihood_ == pytest.approx(theirs.llf)
    table = fit(TABLE, text, fixed=NO_FIELD, method="reml").coef_table_
    np.testing.assert_allclose(np.sort(table.estimate), np.sort(theirs.params), rtol=1e-6)
    np.testing.assert_allclose(np.sort(table.std_error), np.sort(theirs.bse), rtol=1e-5)


def test_groups_without_a_field_are_a_mixed_model():
    api, table = pytest.importorskip("statsmodels.formula.api"), survey(400, 1, vessels=15)
    model = api.mixedlm(
        "z ~ heat + depth", table, groups="vessel", re_formula="1", vc_formula={"a": "0 + heat"}
    )
    theirs = model.fit(method="bfgs", gtol=1e-9)
    gp = fit(table, "heat + depth + (1 | vessel) + (0 + heat | vessel)", fixed=NO_FIELD, method="reml")
    found = [gp.to_dict()[name] for name in ("variance[vessel]", "variance[heat|vessel]", "nugget")]
    np.testing.assert_allclose(found, [theirs.cov_re.iloc[0, 0], theirs.vcomp[0], theirs.scale], rtol=1e-4)
    np.testing.assert_allclose(gp.coef_, theirs.fe_params, rtol=1e-4)
    assert gp.log_likelihood_ == pytest.approx(theirs.llf, abs=1e-6)
    effects = gp.group_effects_["vessel"]
    np.testing.assert_allclose(
        effects["mean"], [theirs.random_effects[k].iloc[0] for k in effects.index], atol=1e-4
    )


def test_scalings_are_those_of_the_fit(tmp_path):
    gp = fit(TABLE, "scale(log(depth)) + `sea level`", fixed=NO_FIELD)
    gp.save(tmp_path / "model.hmle")
    few = hmle.load(tmp_path / "model.hmle").predict(TABLE[["x", "y"]][:3], covariates=TABLE[:3])
    logs = np.log(TABLE.depth)
    columns = np.column_stack([TABLE.one, (logs - logs.mean()) / logs.std(), TABLE["sea level"]])
    np.testing.assert_allclose(few, columns[:3] @ gp.coef_)


@pytest.mark.parametrize(
    ("text", "problem", "place"),
    [
        ("depth + + * heat", "syntax is wrong", None),
        ("depth + (heat", "syntax is wrong", "("),
        ("z ~ depth", "no left-hand side", "~"),
        ("depth + salt", "salt is not a column", "salt"),
        ("depth + heat + I(2 * depth)", "collinear", "I(2 * depth)"),
        ("heat + one", "collinear", "one"),
        ("depth + s(depth)", "collinear", "s(depth)"),
        ("depth + eval(heat)", "eval is not allowed", "eval"),
        ("I(depth.sum())", "not allowed", "depth.sum"),
        ("s(print(depth))", "print is not allowed", "print"),
        ("I(__import__('os'))", "' has no meaning", "'"),
        ("{depth}", "{ has no meaning", "{"),
        ("log(heat)", "no finite value where heat is -", "log(heat)"),
        ("s(vessel)", "needs numbers", "vessel"),
        ("s(depth, k=1)", "k must be", "s(depth, k=1)"),
        ("s(depth):vessel", "cannot be in an interaction", "s(depth)"),
        ("(1 | one)", "only one level", "one"),
        ("depth | vessel", "a group is written", "|"),
        ("depth - 1", "trend='zero'", "1"),
    ],
)
def test_a_refusal_shows_the_place(text, problem, place):
    with pytest.raises(hmle.InputError) as caught:
        fit(TABLE, text)
    message, shown, marks = str(caught.value).splitlines()
    assert problem in message
    assert shown.strip() == text
    assert "^" in marks
    assert place in (None, shown[marks.index("^") : len(marks)])


WORDS = [
    "depth",
    "heat",
    "vessel",
    "year",
    "s(",
    "C(",
    "I(",
    "log(",
    "field(",
    "k=4",
    "**",
    *"())++*:|10-,2/.`=<",
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(WORDS), min_size=1, max_size=7).map(" ".join))
def test_any_text_is_fitted_or_refused(text):
    try:
        gp = fit(TABLE[:30], text, fixed="all", covariance=hmle.Matern(nugget=1))
    except hmle.InputError as error:
        assert "formula" in str(error)
    else:
        assert np.isfinite(gp.log_likelihood_)


def test_a_file_cannot_bring_another_function(tmp_path):
    fit(TABLE, "log(depth)", fixed=NO_FIELD).save(tmp_path / "model.hmle")
    with zipfile.ZipFile(tmp_path / "model.hmle") as old, zipfile.ZipFile(tmp_path / "new.hmle", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name.endswith(".json"):
                header = json.loads(content)
                header["options"]["formula"] = "print(depth)"
                content = json.dumps(header)
            new.writestr(name, content)
    with pytest.raises(hmle.InputError, match="print is not allowed"):
        hmle.load(tmp_path / "new.hmle")


def test_too_many_levels_are_refused_at_once():
    table = survey(4400, 0).assign(vessel=np.arange(4400) // 2)
    with pytest.raises(hmle.InputError, match="2,200 levels, but the limit for all the terms is 2,000"):
        fit(table, "(1 | vessel)")


@pytest.mark.parametrize(("text", "new"), [("vessel", {"vessel": ["other"]}), ("C(year)", {"year": [1999]})])
def test_a_new_level_of_a_fixed_term_is_refused(text, new):
    with pytest.raises(hmle.InputError, match=r"other|1999"):
        fit(TABLE, text, fixed=NO_FIELD).predict(TABLE[["x", "y"]][:1], covariates=new)
