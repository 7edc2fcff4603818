"""MATLAB's files. SciPy reads those up to version 7, and version 7.3 is HDF5."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from nfjax.config.tables.entries import Fields, Unreadable, check_size

_OBJECT = Unreadable("a table or another object that only MATLAB reads; use writetable")


def read_matlab(path: Path) -> Fields:
    """Return the file's variables, with a dict for a struct and a list for a cell array."""
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            # MATLAB keeps the contents of cells and objects in groups such as #refs#.
            return [(name, _from_hdf5(file[name])) for name in file if not name.startswith("#")]
    with warnings.catch_warnings():
        # SciPy calls every object "None", and warns of the second one.
        warnings.filterwarnings("ignore", "Duplicate variable name")
        variables = loadmat(path, simplify_cells=True)
    return [
        (_name_of(name, value), _from_scipy(value))
        for name, value in variables.items()
        if not name.startswith("__")
    ]


def _name_of(name: str, value: Any) -> str:
    if name == "None" and type(value).__name__ == "MatlabOpaque":
        return str(value[0][0].decode())
    return name


def _from_scipy(value: Any) -> Any:
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque, mat_struct

    if isinstance(value, MatlabFunction | MatlabObject | MatlabOpaque):
        return _OBJECT
    if isinstance(value, mat_struct):
        value = {name: getattr(value, name) for name in value._fieldnames}
    if isinstance(value, dict):
        return {name: _from_scipy(field) for name, field in value.items()}
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [_from_scipy(item) for item in value] if np.iterable(value) else _OBJECT
    return value


def _from_hdf5(node: Any) -> Any:
    import h5py

    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_object_decode" in node.attrs or kind == "function_handle":
        return _OBJECT
    if node.attrs.get("MATLAB_empty"):  # what it stores is then its shape
        return np.empty(0)
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node)
    if isinstance(node, h5py.Group):
        return {name: _from_hdf5(node[name]) for name in node}
    check_size(node.nbytes)
    # MATLAB's first index runs fastest, so HDF5 sees each array transposed.
    values = np.asarray(node[()]).T
    if h5py.check_ref_dtype(node.dtype):  # a cell array, or one field of an array of structs
        return _dereferenced(node.file, np.squeeze(values).tolist())
    if kind == "char":  # a row of UTF-16 codes for each text
        rows = np.atleast_2d(values).astype("<u2")
        return np.squeeze([row.tobytes().decode("utf-16-le", "replace") for row in rows])
    if values.dtype.names:
        return Unreadable("complex numbers")
    return np.squeeze(values)


def _dereferenced(file: Any, references: Any) -> Any:
    if isinstance(references, list):
        return [_dereferenced(file, reference) for reference in references]
    return _from_hdf5(file[references]) if references else None


def _sparse(group: Any) -> Any:
    """Return a matrix that is stored by columns. One of zeros has only the columns' starts."""
    from scipy.sparse import csc_array

    starts = np.ravel(group["jc"]).astype(int)
    shape = (int(np.squeeze(group.attrs["MATLAB_sparse"])), len(starts) - 1)
    if "data" not in group:
        return csc_array(shape)
    if group["data"].dtype.names:
        return Unreadable("complex numbers")
    matrix = csc_array((np.ravel(group["data"]), np.ravel(group["ir"]).astype(int), starts), shape)
    matrix.check_format(full_check=True)
    return matrix
