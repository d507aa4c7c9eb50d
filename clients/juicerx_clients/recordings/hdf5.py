"""The optional library behind v7.3 MAT-files."""

from types import ModuleType

from juicerx import InvalidInput


def load_h5py(field: str, got: str, otherwise: str) -> ModuleType:
    """One that was built for another NumPy fails with a `ValueError`, which must not pass for a damaged file."""
    try:
        import h5py
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "h5py"
        cause = "" if missing else f", but h5py cannot be imported ({error})"
        expected = f"juicerx's `hdf5` extra to be installed{'' if missing else ' and up to date'}, or {otherwise}"
        raise InvalidInput(field, f"got {got}{cause}; expected {expected}") from None
    return h5py
