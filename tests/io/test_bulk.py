"""A large file takes a quicker way, which must give the careful reader's table."""

import gzip
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from hmle import InputError, MemoryLimitError
from hmle.io import read_table, source
from hmle.io.formats import bulk
from hmle.io.table import ParsedColumns

CELLS = np.random.default_rng(0).normal(size=(2600, 3)) * [1e-7, 1, 1e9]
LINES = [",".join(map(repr, row)) for row in CELLS.tolist()]
PLAIN = "x,y,z\n" + "\n".join(LINES) + "\n"
LABELLED = "id,x,y,z,code\n" + "".join(f'"site {k}",{line},00{k}\n' for k, line in enumerate(LINES))


def late(text, row):
    return text.replace(LINES[2000], row)


QUICK = {
    "plain": PLAIN,
    "gzip": gzip.compress(PLAIN.encode()),
    "no header and no last line break": "\ufeff" + PLAIN[6:-1],
    "title, units and CRLF": ("Survey of 2024\n\n" + PLAIN.replace("z\n", "z\nm,m,ppm\n")).replace(
        "\n", "\r\n"
    ),
    "blanks": PLAIN.replace(",", "  \t").replace("\n", "\n "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "closing delimiter": PLAIN.replace("\n", ",\n").replace("z,", "z"),
    "labels": LABELLED,
    "gaps and blank lines": late(PLAIN, "1,NA,\n\n,,\n#N/A,2,3".replace("#N/A", "nan")) + "\n\n",
    "a short row": late(PLAIN, "1,2"),
}
CAREFUL = {
    "a comment": late(PLAIN, "# resumed"),
    "a comment among labels": LABELLED.replace('"site 2000"', "#2000"),
    "a repeated header": late(PLAIN, "x,y,z"),
    "a total": LABELLED + "Total,1,2,3,\n",
    "a footnote": LABELLED + "Source: the survey\n",
    "a limit": late(PLAIN, "1,2,<0.5"),
    "a long row": late(PLAIN, "1,2,3,4"),
    "a short row between blanks": late(PLAIN, "1,2").replace(",", " "),
    "a point among commas": late(PLAIN, "1,2,@").replace(",", ";").replace(".", ",").replace("@", "1.250"),
    "a line break in a cell": LABELLED.replace("site 2000", "site\n2000"),
    "a late code page": LABELLED.replace("site 2000", "Zürich").encode("cp1252"),
}


def outcome(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = read_table(path)
            numbers = {name: table.numbers(name).tobytes() for name in table.numeric_columns}
            cells = {name: [cell.strip() for cell in cells] for name, cells in table.columns.items()}
            result = numbers, cells, table.lines.tolist(), table.has_header
        except InputError as error:
            table, result = None, str(error)
    return table, (result, [str(warning.message) for warning in caught])


@pytest.mark.parametrize("name", QUICK | CAREFUL)
def test_both_readers_agree(tmp_path, monkeypatch, name):
    content = (QUICK | CAREFUL)[name]
    (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    monkeypatch.setattr(source, "_CHUNK", 50_000)
    table, quick = outcome(tmp_path / "t")
    assert name in CAREFUL or isinstance(table.columns, ParsedColumns)
    monkeypatch.setattr(bulk, "_SMALL", np.inf)
    assert quick == outcome(tmp_path / "t")[1]


def test_every_digit_is_kept(tmp_path):
    (tmp_path / "t").write_text(PLAIN)
    np.testing.assert_array_equal([read_table(tmp_path / "t").numbers(name) for name in "xyz"], CELLS.T)


def test_the_columns_serve_as_a_dict(tmp_path):
    (tmp_path / "t").write_text(LABELLED)
    columns = read_table(tmp_path / "t").columns
    for other in (pd.DataFrame(columns), dict(columns), columns | {}, pickle.loads(pickle.dumps(columns))):
        assert other["code"][7] == "007"


def test_a_file_that_changes_is_not_mixed_with_its_past(tmp_path):
    (tmp_path / "t").write_text(PLAIN)
    table = read_table(tmp_path / "t")
    (tmp_path / "t").write_text(PLAIN + "1,2,3\n")
    with pytest.raises(InputError, match="has changed"):
        table.columns["x"]


@pytest.mark.parametrize("name", ["plain", "gzip", "a limit"])
def test_a_file_past_the_limit_is_not_parsed(tmp_path, monkeypatch, name):
    content = (QUICK | CAREFUL)[name]
    (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    monkeypatch.setattr(bulk, "_read_csv", lambda *_, **__: pytest.fail("it was parsed"))
    with pytest.raises(MemoryLimitError, match=r"limit is 0.1 MB"):
        read_table(tmp_path / "t", memory_limit="100kB")
