"""Monitoring data, with parameters, units, qualifiers and limits in columns of their own."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from surveys import LOW, SITES, VALUE, repeated, survey_of

from hmle import GaussianProcess, HmleWarning, InputError, Matern
from hmle.io import select_survey
from hmle.io.numerals import suspected_codes

pytestmark = pytest.mark.filterwarnings("error::hmle.HmleWarning")
GASES = repeated(parameter=["no2", "co", "o3"], unit=["ug/m3", "mg/m3", "ug/m3"])
CUT = np.maximum(VALUE, 4)


@pytest.fixture
def read(tmp_path):
    return partial(survey_of, tmp_path, censoring=True)


def low(marked, measured=""):
    return np.where(LOW, np.asarray(marked, object), np.asarray(measured, object))


@pytest.mark.parametrize(
    "name",
    ["parameter", "Parameter Name", "CharacteristicName", "AirPollutant", "ELEMENT", "determinand.label"],
)
def test_several_parameters_are_not_one_variable(read, name):
    table = GASES.rename(columns={"parameter": name})
    with pytest.raises(InputError, match=f"column {name} holds 'co', 'no2', 'o3'"):
        read(table)
    for survey in (read(table, where={name: "NO2"}), select_survey(table, where={name: ["no2"]})):
        np.testing.assert_array_equal(survey.y, GASES.result[::3])
        np.testing.assert_array_equal(survey.rows, range(0, 36, 3))


def test_parameters_become_variables_with_gaps_and_repeats(read):
    table = pd.concat([GASES.drop(index=4), GASES[:1].assign(result="<2")])
    survey = read(table, variables_from="parameter")
    expected = np.vstack([GASES.result.to_numpy().reshape(12, 3)[:, [1, 0, 2]], [np.nan, 2, np.nan]])
    expected[1, 0] = np.nan
    assert survey.value == ("co", "no2", "o3")
    np.testing.assert_array_equal(survey.y, expected)
    np.testing.assert_array_equal(survey.X, SITES.to_numpy()[[*range(12), 0]])
    assert np.argwhere(survey.sides["censored"]).tolist() == [[12, 1]]
    assert survey.value_rows[1].tolist() == [-1, 3, 4]


def test_a_parameter_may_be_a_covariate_and_a_rock_is_no_unit(read):
    assert len(read(GASES, covariates=["parameter"]).y) == 36
    assert len(read(SITES.assign(unit=["Qal", "Tv"] * 6, element=["a", "b"] * 6, v=VALUE)).y) == 12


def test_units_must_agree_but_for_their_spelling(read):
    assert len(read(SITES.assign(result=VALUE, units=["µg/L", "ug/l"] * 6)).y) == 12
    table = SITES.assign(result=low("ND<4", VALUE), units=low("", ["ug/l", "ug/l", "mg/l"] * 4))
    with pytest.raises(InputError, match=r"column units .* several units.*'units': 'ug/l'"):
        read(table)
    # A non-detect without a unit stays.
    assert read(table, where={"units": "ug/l"}).sides["censored"].sum() == -LOW.sum()


CENSORED = {
    **{cell: {"v": low(cell, VALUE)} for cell in ("<4", "ND<4", "ND (<4)", "nd(4)", "4 U", "<4.0U", "< 4")},
    "signs": {"anything": low("<", "="), "v": CUT},
    "a laboratory's letters": {"result": CUT, "Lab Qualifier": low("UJ", "J"), "MDL": 1},
    "words under any name": {"v": CUT, "outcome": low("Not Detected")},
    "half the limit": {"result": low(2, VALUE), "qualifier": low("U"), "detection_limit": 4},
    "the limit among several": {"result": CUT, "qualifier": low("U"), "MDL": 1, "RL": 4},
    "a bare word": {"result": low("BDL", VALUE), "LOD (mg/l)": 4},
    "a zero": {"Sample Measurement": low(0, VALUE), "MDL": 4, "Qualifier": low("ND")},
    "detected": {"result_value": low("", VALUE), "detect_flag": low("N", "Y"), "reporting_limit": 4},
    "censored": {"As": CUT, "AsCen": low("TRUE", "FALSE")},
    "hmle's own": {"v": CUT, "censored": low(-1, 0)},
    "USGS": {"remark_cd": low("<", "E"), "result_va": CUT, "rpt_lev_va": 8},
    "the Water Quality Portal": {
        "ResultDetectionConditionText": low("Not Detected"),
        "ResultMeasureValue": low("", VALUE),
        "ResultMeasure/MeasureUnitCode": low("", "ug/l"),
        "ActivityDepthHeightMeasure/MeasureUnitCode": ["m", "ft"] * 6,
        "DetectionQuantitationLimitTypeName": low("Method Detection Level"),
        "DetectionQuantitationLimitMeasure/MeasureValue": low(4),
        "DetectionQuantitationLimitMeasure/MeasureUnitCode": low("ug/L"),
    },
}


@pytest.mark.parametrize("name", CENSORED)
def test_non_detects_are_censored_at_their_limit(read, name):
    table = SITES.assign(**CENSORED[name])
    for survey in (read(table), select_survey(table, censoring=True)):
        np.testing.assert_array_equal(survey.y, CUT)
        np.testing.assert_array_equal(survey.sides["censored"], -1 * LOW)
    with pytest.raises(InputError, match="censoring=True"):
        select_survey(table)


@pytest.mark.parametrize(("value", "other"), [("As", "Fe"), ("p00618", "p00671")])
def test_each_value_has_its_own_qualifier(read, value, other):
    marks = [name.replace("p", "r") if name[0] == "p" else f"{name}_flag" for name in (value, other)]
    table = SITES.assign(**{marks[0]: low("<"), value: CUT, marks[1]: low("", ">"), other: VALUE})
    survey = read(table, value=[value, other])
    np.testing.assert_array_equal(survey.sides["censored"].T, [-1 * LOW, ~LOW])


def test_a_doubtful_mark_is_named_and_an_option_settles_it(read):
    for table in (SITES.assign(As=CUT, flag=low("U", "V")), SITES.assign(As=CUT, flag=low("<"), Fe=VALUE)):
        with pytest.warns(HmleWarning, match="add qualifier='flag'"):
            assert read(table, value="As").sides == {}
        assert read(table, value="As", qualifier="none").sides == {}
        np.testing.assert_array_equal(read(table, value="As", qualifier="flag").sides["censored"], -1 * LOW)


def test_other_flags_censor_nothing(read):
    assert read(SITES.assign(v=VALUE, flag=low("Y", "N"), Hg="Not Detected"), value="v").sides == {}
    birds = SITES.assign(detected=[0, 1] * 6, elev=VALUE)
    with pytest.raises(InputError, match="any of detected, elev could be the value"):
        read(birds)
    for table in (birds, SITES.assign(qualifier=low("<"), ph=7, elev=VALUE)):
        with pytest.warns(HmleWarning, match="were taken as measured"):
            assert read(table, value="elev").sides == {}


def test_a_non_detect_needs_one_limit_in_the_unit_of_the_values(read):
    bare = SITES.assign(result=low("", VALUE), qualifier=low("ND"))
    with pytest.raises(InputError, match=r"'ND' in column qualifier.*gives no limit.*censor_below="):
        read(bare)
    with pytest.raises(InputError, match="limit='MDL' or limit='PQL'"):
        read(bare.assign(MDL=1, PQL=4))
    with pytest.raises(InputError, match="limit_unit gives the values of result in several units"):
        read(bare.assign(unit=low("", "mg/l"), limit=4000, limit_unit="ug/l"))
    for survey in (read(bare, censor_below=4), read(bare.assign(MDL=1, PQL=4), limit="PQL")):
        np.testing.assert_array_equal(survey.y, CUT)
    with pytest.raises(InputError, match=r"'T' in column rain.*censor_below="):
        read(SITES.assign(rain=low("T", VALUE)))
    with pytest.raises(InputError, match="gives no limit"):  # a height, in a drill hole
        read(SITES.assign(RL=300, Au=low("BDL", VALUE)), value="Au")


@pytest.mark.parametrize("words", [("TRUE", "FALSE"), ("yes", "no"), ("Present", "Absent")])
def test_presences_are_ones_and_zeros(read, words):
    table = SITES.assign(seen=low(*words))
    np.testing.assert_array_equal(read(table).y, LOW)
    assert read(table.assign(v=VALUE)).value == "v"


@pytest.mark.parametrize(
    "levels",
    [
        {"gas": ["a", "b", "c"]},
        {"sigma": [0.9, 0.5, 0.1]},
        {"PRES_ADJUSTED": [5, 10, 20]},
        {"horizon code": [1, 2, 3]},
    ],
)
def test_a_column_that_tells_apart_the_rows_of_a_site_is_named(read, levels):
    [name], table = levels, repeated(**levels)
    with pytest.warns(HmleWarning, match=f"{name} is not used, but it tells apart"):
        read(table, value="result", coords=["lon", "lat"])
    assert len(read(table, value="result", covariates=[name]).y) == 36
    daily = pd.concat([table.assign(date=f"2024-01-0{day}") for day in (1, 2)])
    with pytest.warns(HmleWarning, match=f"{name} is not used"):
        read(daily, value="result", time="date")


def test_a_level_that_never_recurs_is_named_but_true_repeats_are_not(read):
    table, random = repeated(draw=range(5)).drop(columns="draw"), np.random.default_rng(2)
    cast = np.sort(random.random((12, 5))).ravel()
    for profiles in (
        table.assign(q=cast),
        table.assign(q=cast, result=9 * cast).sample(frac=1, random_state=0),
    ):
        with pytest.warns(HmleWarning, match="q is not used"):
            read(profiles, value="result")
    repeats = table.assign(sample_id=range(60), lead=random.random(60), note=[f"n{k}" for k in range(60)])
    assert len(read(repeats, value="result").y) == 60


def test_vertical_holes_are_sent_to_their_heights(read):
    holes = repeated(FROM=[0, 3, 6], TO=[3, 6, 9]).rename(columns={"lon": "X", "lat": "Y"})
    with pytest.warns(HmleWarning, match="coords='X,Y,Z'"):
        read(holes.assign(Z=300 + 9 * holes.X - holes.FROM), value="result")
    with pytest.warns(HmleWarning, match="coords='X,Y,FROM'"):  # the collar's height tells nothing apart
        read(holes.assign(Z=300 + 9 * holes.X), value="result")


@pytest.mark.parametrize(
    "axis", [{"Depth (m)": np.arange(12) / 2}, {"day": pd.date_range("2024", periods=12)}]
)
def test_a_log_has_one_coordinate(read, axis):
    log = pd.DataFrame(axis | {"Porosity (%)": VALUE, "Perm (mD)": CUT})
    with pytest.raises(InputError, match=r"any of Porosity \(%\), Perm \(mD\) could be the value"):
        read(log)
    assert read(log, value="Perm (mD)").coords == tuple(axis)


@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
def test_row_numbers_that_r_saved_are_passed_over(read, names):
    saved = pd.DataFrame({"": range(1, 13), "X.1": range(2, 14), "X": np.arange(36, 0, -3)})
    survey = read(saved.assign(**dict(zip(names, SITES.to_numpy().T, strict=True)), zinc=VALUE))
    assert (survey.coords, survey.value) == (names, "zinc")
    assert read(pd.DataFrame({"X": range(12), "Y": VALUE, "zinc": CUT})).coords == ("X", "Y")


@pytest.mark.parametrize(
    ("code", "count", "low", "high"),
    [(-999, 1, 0, 9000), (9999, 1, 0, 8000), (9999, 3, 0, 9990), (-9999, 4, -11000, 0), (99.9, 2, -9, 35)],
)
def test_a_code_is_suspected_beside_a_wide_range(code, count, low, high):
    values = np.random.default_rng(0).uniform(low, high, 200).round(1)
    assert suspected_codes(values) == []
    assert suspected_codes(np.append(values, [code] * count)) == [code]
    assert suspected_codes(np.append(values, [code] * count).astype("f4").astype(float)) == [np.float32(code)]


def test_whole_numbers_pass_through_the_codes_unsuspected():
    assert suspected_codes(np.arange(-1200.0, 1000).repeat(3)) == []
    assert suspected_codes(np.random.default_rng(0).integers(0, 12_000, (600, 600)).astype(float)) == []


def test_a_code_in_a_covariate_is_suspected(read):
    table = SITES.assign(v=VALUE, elev=low(-999, (400 * VALUE).round()).astype(float))
    with pytest.warns(HmleWarning, match="elev holds -999 .*missing='-999'"):
        read(table, covariates=["elev"])
    with pytest.warns(HmleWarning, match="elev holds -999"):
        gp = GaussianProcess(Matern(1, 0.3, 0.5, 0.1), fixed="all")
        gp.fit(SITES.to_numpy(), VALUE, covariates=table[["elev"]])
