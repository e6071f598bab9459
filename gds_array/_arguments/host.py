"""Reads lists, scalars, pandas objects and NumPy's subclasses as plain NumPy arrays."""

import numbers
from typing import Any

import numpy as np

from gds_array._typing import Array


def _where(mask: Array) -> str:
    return f" at index {tuple(np.argwhere(mask)[0].tolist())}" if mask.ndim else ""


def _from_pandas(name: str, table: Any) -> Array:
    columns = table.items() if table.ndim == 2 else [(table.name, table)]
    for label, column in columns:
        dtype = column.dtype
        if dtype.kind not in "biufc" and not (
            dtype == np.dtype(object) and all(_is_number(v) for v in column.dropna())
        ):
            raise TypeError(
                f"{name} must hold numbers, got column {label!r} of dtype {dtype}; "
                "encode or drop text and dates"
            )
        if not (isinstance(dtype, np.dtype) and dtype.kind in "fc") and column.isna().any():
            row = int(np.argmax(np.asarray(column.isna())))
            raise ValueError(f"{name} must have no missing values, got one in column {label!r}, row {row}")
    dtypes = [
        getattr(dtype, "numpy_dtype", dtype) for dtype in (table.dtypes if table.ndim == 2 else [table.dtype])
    ]
    common = np.result_type(*dtypes) if dtypes else np.dtype(float)
    return table.to_numpy(dtype=common if common.kind in "fc" else float)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_)


def _from_objects(name: str, array: Array) -> Array:
    bad = np.asarray(~np.vectorize(_is_number, otypes=[bool])(array))
    if bad.any():
        value = array[bad][0]
        if value is None or type(value).__name__ in ("NAType", "NaTType"):
            raise ValueError(f"{name} must have no missing values, got {value}{_where(bad)}")
        raise TypeError(f"{name} must hold numbers, got {value!r}{_where(bad)}")
    return array.astype(complex if any(isinstance(value, complex) for value in array.flat) else float)


def to_numpy(name: str, value: Any) -> Array:
    if type(value) is np.ndarray:
        if value.dtype.kind == "f":
            return value
        array = value
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} must have no masked entries, got one{_where(np.ma.getmaskarray(value))}")
    elif hasattr(value, "iloc") and hasattr(value, "to_numpy"):
        array = _from_pandas(name, value)
    else:
        try:
            array = np.ma.asarray(value) if isinstance(value, list | tuple) else np.asarray(value)
        except ValueError:
            raise ValueError(f"{name} must be rectangular, got rows of different lengths") from None
        if isinstance(array, np.ma.MaskedArray):  # a list may hold masked rows
            return to_numpy(name, array)
    if array.dtype.kind == "O":
        return _from_objects(name, array)
    if array.dtype.kind in "SUT":
        raise TypeError(f"{name} must hold numbers, got text (dtype {array.dtype})")
    return array
