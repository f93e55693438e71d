"""The public data sets on which `ej.auto` is judged. The list was fixed before any measurement.

All ship inside scikit-learn, River or statsmodels, whose documentation credits their sources.
Columns are raw. Where the target is not binary, the rule that makes it so is in the name.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Data = tuple[np.ndarray, np.ndarray]


def _sklearn(name: str, positive: Callable[[Any], Any], **options: Any) -> Callable[[], Data]:
    def load() -> Data:
        from sklearn import datasets

        X, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
        return X, positive(y)

    return load


def _river(name: str, positive: Callable[[Any], Any] = bool) -> Callable[[], Data]:
    def load() -> Data:
        from river import datasets

        rows = list(getattr(datasets, name)())
        X = np.array([list(x.values()) for x, _ in rows], float)
        return X, np.array([positive(y) for _, y in rows], bool)

    return load


def _statsmodels(name: str, target: str, ignore: tuple[str, ...] = ()) -> Callable[[], Data]:
    def load() -> Data:
        from statsmodels import datasets

        table = getattr(datasets, name).load_pandas().data
        return table.drop(columns=[target, *ignore]).to_numpy(float), table[target].to_numpy() > 0

    return load


DATA_SETS = {
    "breast cancer (scikit-learn)": _sklearn("breast_cancer", lambda y: y == 1),
    "digits, 5 to 9 (scikit-learn)": _sklearn("digits", lambda y: y >= 5),
    "wine, class 1 (scikit-learn)": _sklearn("wine", lambda y: y == 1),
    "diabetes, above the median (scikit-learn)": _sklearn(
        "diabetes", lambda y: y > np.median(y), scaled=False
    ),
    "iris, versicolor (scikit-learn)": _sklearn("iris", lambda y: y == 1),
    "Phishing (River)": _river("Phishing"),
    "Bananas (River)": _river("Bananas"),
    "ImageSegments, window (River)": _river("ImageSegments", lambda y: y == "window"),
    "Shuttle (River)": _river("Shuttle"),
    "Yeast, class 1 (River)": _river("Yeast", lambda y: y["Class1"]),
    "fair, affairs > 0 (statsmodels)": _statsmodels("fair", "affairs"),
    "anes96, vote (statsmodels)": _statsmodels("anes96", "vote"),
    "randhie, visits > 0 (statsmodels)": _statsmodels("randhie", "mdvis"),
    "modechoice, choice (statsmodels)": _statsmodels("modechoice", "choice", ("individual",)),
}
