"""Small surveys as tables, for the tests of reading them."""

import numpy as np
import pandas as pd

from hmle.io import read_table, select_survey

_RANDOM = np.random.default_rng(0)
SITES = pd.DataFrame({"lon": 10 + _RANDOM.random(12), "lat": 45 + _RANDOM.random(12)}).round(3)
VALUE = (5 + 3 * np.sin(5 * SITES.lon.to_numpy()) + _RANDOM.random(12)).round(2)
LOW = VALUE < 4


def repeated(**levels):
    """Each site once for each of these levels, with a value."""
    count = len(next(iter(levels.values())))
    table = SITES.loc[SITES.index.repeat(count)].reset_index(drop=True)
    noise = np.random.default_rng(1).random(len(table))
    columns = {name: list(cells) * len(SITES) for name, cells in levels.items()}
    return table.assign(**columns, result=(VALUE.repeat(count) + noise).round(2))


def survey_of(folder, content, reading=None, **columns):
    """The survey of a frame that is saved as CSV, or of some text."""
    path = folder / "table.csv"
    path.write_text(content if isinstance(content, str) else content.to_csv(index=False), encoding="utf-8")
    return select_survey(read_table(path, **(reading or {})), **columns)
