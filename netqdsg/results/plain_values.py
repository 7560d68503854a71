"""The forms in which a result's values are written to CSV and JSON."""

import math
from typing import Any

from numpy.typing import NDArray

FORMAT = 1
"""Of `result.json`, `run.json` and `comparison.json`."""

Records = dict[str, NDArray[Any]]
"""Columns by name, as `pandas.DataFrame` takes them."""


def json_safe(value: Any) -> Any:
    """JSON has no NaN or infinity. In a dict they become null, and in a list their names."""
    if isinstance(value, dict) and all(
        type(x) is float and math.isfinite(x) for x in value.values()
    ):
        return value
    if isinstance(value, dict):
        return {key: None if _unbounded(item) else json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [str(item) if _unbounded(item) else json_safe(item) for item in value]
    return value.item() if hasattr(value, "item") else value


def _unbounded(value: Any) -> bool:
    return isinstance(value, float) and not math.isfinite(value)
