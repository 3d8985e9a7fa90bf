"""The type of a column of text."""

from typing import Any

import pandas as pd

# pandas 3 calls it "str". Before that, "str" makes the word None of an empty cell.
_BEFORE = tuple(map(int, pd.__version__.split(".")[:2])) < (2, 3)
TEXT: Any = (
    pd.api.types.pandas_dtype("string[pyarrow_numpy]") if _BEFORE else pd.StringDtype("pyarrow", float("nan"))
)
