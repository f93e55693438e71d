"""Every trial of a result as a data frame of pandas, or a data set of xarray."""

import importlib
import json
from typing import Any

import numpy as np

from ekf_jax.drivers.study.grid import Axes


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"to_{name} needs {name}: pip install {name}") from error


def _labels(coordinates: Axes, variables: dict[str, np.ndarray]) -> Axes:
    """The coordinates' labels. A value of an axis that is not a number becomes text."""
    if clash := coordinates.keys() & variables.keys():
        raise ValueError(f"the axis {min(clash)!r} has the name of a result: rename it")
    return {
        name: values if all(isinstance(v, int | float) for v in values) else [*map(str, values)]
        for name, values in coordinates.items()
    }


def to_pandas(coordinates: Axes, variables: dict[str, np.ndarray]) -> Any:
    """Make a data frame of variables that have an axis for each coordinate.

    Any further axes are spread over columns.
    """
    pandas, labels = _optional("pandas"), _labels(coordinates, variables)
    index = pandas.MultiIndex.from_product(labels.values(), names=list(labels))
    columns = {name: index.get_level_values(name) for name in labels}
    for name, a in variables.items():
        for entry in np.ndindex(a.shape[len(labels) :]):
            columns[f"{name}{list(entry) if entry else ''}"] = a[(..., *entry)].ravel()
    return pandas.DataFrame(columns)


def to_xarray(coordinates: Axes, variables: dict[str, np.ndarray], settings: object) -> Any:
    xarray, labels = _optional("xarray"), _labels(coordinates, variables)
    arrays = {
        name: ([*labels, *(f"{name}_axis{i}" for i in range(a.ndim - len(labels)))], a)
        for name, a in variables.items()
    }
    return xarray.Dataset(arrays, labels, {"settings": json.dumps(settings)})
