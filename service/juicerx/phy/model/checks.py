"""Turn what users pass into plain arrays and numbers, or say what is wrong with it."""

import itertools
import reprlib
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from juicerx.errors import InvalidInput

# Amplitudes stay within 1e-30 to 1e30, so that products of several powers fit float64.
LARGEST = 1e30
# Asymmetry or negativity up to this share of a covariance's trace is rounding: float32 leaves about 1e-7.
_ROUNDING = 1e-5

Axes = dict[str, int | None]


def without_tensors(value: Any) -> Any:
    """PyTorch gives NumPy no tensor that is conjugated, has a gradient or lies on a GPU, so it is asked for a copy."""
    if hasattr(value, "resolve_conj"):
        return value.numpy(force=True)
    has_tensors = isinstance(value, list | tuple) and len(value) > 0 and hasattr(value[0], "resolve_conj")
    return [without_tensors(entry) for entry in value] if has_tensors else value


def numbers(field: str, value: ArrayLike) -> np.ndarray:
    """A rectangular numeric array with at least one axis."""
    try:
        found = np.asarray(without_tensors(value))
    except ValueError:
        raise InvalidInput(field, "got rows of different lengths; expected a rectangular array") from None
    if found.dtype.kind not in "iufc":
        raise InvalidInput(field, f"got {show(value)}; expected an array of numbers")
    return found if found.ndim else found[None]


def array(field: str, value: ArrayLike, axes: Axes, largest: float = LARGEST) -> np.ndarray:
    """A finite, contiguous complex128 array with the named axes. A size of None admits any but zero.

    One more axis at the end may hold the real and the imaginary parts.
    """
    sizes = tuple(axes.values())
    usual = type(value) is np.ndarray and value.shape == sizes and value.dtype.kind == "c"
    found = np.ascontiguousarray(value if usual else _with_axes(field, value, axes), np.complex128)
    if np.vdot(found, found).real <= largest**2:  # the quickest test that every entry passes
        return found
    for where in np.argwhere(~(np.abs(found.view(np.float64)) <= largest))[:1]:
        where[-1] //= 2
        entry = found[tuple(where)]
        raise InvalidInput(field, f"got {entry} at {where.tolist()}; expected finite numbers up to {largest:g}")
    return found


def _with_axes(field: str, value: ArrayLike, axes: Axes) -> np.ndarray:
    found = numbers(field, value)
    sizes = tuple(axes.values())
    if found.ndim < len(sizes):
        found = _with_unit_axes(found, sizes)
    if found.shape == sizes or _fits(found.shape, sizes):
        return found
    if found.shape[-1] == 2 and _fits(found.shape[:-1], sizes) and not np.imag(found).any():
        return found[..., 0].real + 1j * found[..., 1].real
    expected = " x ".join(name if size is None else f"{name}={size}" for name, size in axes.items()).replace("'", "")
    hint = ""
    if found.ndim == 2 and _fits(found.shape[::-1], sizes):
        hint = "; it fits when transposed"
    elif found.ndim == 3 and _fits((found.shape[2], *found.shape[:2]), sizes):  # a transpose would conjugate them
        hint = "; move the last axis first with np.moveaxis(a, 2, 0) or permute(a, [3 1 2]), and do not transpose"
    elif found.ndim == 3:
        orders = [order for order in itertools.permutations(range(3)) if _fits(found.transpose(order).shape, sizes)]
        hint = f"; it fits with its axes in another order, np.transpose(a, {orders[0]})" if orders else ""
    raise InvalidInput(field, f"got shape {found.shape}; expected {expected}{hint}")


def _with_unit_axes(found: np.ndarray, sizes: tuple[int | None, ...]) -> np.ndarray:
    """MATLAB drops unit axes, and its `jsonencode` flattens a row or a column. Later axes are restored first."""
    for places in reversed(list(itertools.combinations(range(len(sizes)), len(sizes) - found.ndim))):
        if _fits((restored := np.expand_dims(found, places)).shape, sizes):
            return restored
    return found


def _fits(shape: tuple[int, ...], sizes: tuple[int | None, ...]) -> bool:
    return len(shape) == len(sizes) and all(0 < got == (size or got) for got, size in zip(shape, sizes, strict=True))


def coordinates(field: str, value: Any, axes: Axes) -> list[float]:
    """Real numbers along one axis."""
    found = array(field, numbers(field, value).squeeze(), axes)
    if found.imag.any():
        raise InvalidInput(field, "got complex numbers; expected real ones")
    return found.real.tolist()


def bits(field: str, value: Any, axes: Axes) -> np.ndarray:
    """Zeros and ones, or booleans."""
    if isinstance(value, str | bytes):
        raise InvalidInput(field, f"got {show(value)}; expected zeros and ones, as np.unpackbits gives them")
    with suppress(ValueError):  # `array` names what is wrong
        value = np.asarray(without_tensors(value))
        value = value.astype(np.uint8) if value.dtype == bool else value
    found = array(field, value, axes)
    for entry in found[(found != 0) & (found != 1)][:1]:
        raise InvalidInput(field, f"got {np.real_if_close(entry):g}; expected only zeros and ones")
    return found.real.astype(np.uint8)


def pilots(field: str, value: ArrayLike, axes: Axes) -> np.ndarray:
    """One pilot, or one column per UE; none may be zero."""
    found = array(field, value, axes).copy()  # it is kept, and the caller may change the array
    if (zero := np.flatnonzero(np.linalg.norm(found, axis=0) < 1 / LARGEST)).size:
        which = f" for UE {zero[0]}" if found.ndim == 2 else ""
        raise InvalidInput(field, f"got a zero pilot{which}; expected a norm of at least {1 / LARGEST:g}")
    return found


def covariances(
    field: str, value: ArrayLike, antennas: int, count: int | None = None, allow_zero: bool = True
) -> np.ndarray:
    """One covariance, or a stack of `count`. Hermitian and positive semidefinite to rounding; returned Hermitian."""
    axes: Axes = {"antennas": antennas, "antennas'": antennas}
    found = array(field, value, axes if count is None else {"ues": count, **axes}, LARGEST**2)
    stack = found.reshape(-1, *found.shape[-2:])
    result = np.empty_like(stack)
    for ue, matrix in enumerate(stack):
        which = f" for UE {ue}" if found.ndim == 3 else ""
        scale = np.abs(matrix.diagonal()).sum()
        if (asymmetry := np.abs(matrix - matrix.conj().T).max()) > _ROUNDING * scale:
            detail = f"got a matrix{which} that differs from its conjugate transpose by {asymmetry:.3g}"
            raise InvalidInput(field, f"{detail}; expected a Hermitian matrix")
        result[ue] = (matrix + matrix.conj().T) / 2
        if allow_zero and not matrix.any():
            continue
        if np.abs(matrix).max() < LARGEST**-2:
            raise InvalidInput(field, f"got a zero matrix{which}, or all but; expected a covariance with some power")
        try:
            np.linalg.cholesky(result[ue] + _ROUNDING * scale * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            detail = f"got a matrix{which} with eigenvalue {np.linalg.eigvalsh(result[ue])[0]:.3g}"
            raise InvalidInput(field, f"{detail}; expected a positive semidefinite matrix") from None
    return result.reshape(found.shape)


def antennas_of(covariances: ArrayLike) -> int:
    """The middle axis is M whichever way they are stacked, so a wrong stacking gets the right message."""
    shape = numbers("covariances", covariances).shape
    return shape[len(shape) // 2]


def powers(field: str, value: ArrayLike, count: int, largest: float = LARGEST, allow_zero: bool = False) -> np.ndarray:
    """A positive number per UE; one number stands for all."""
    given = numbers(field, value)
    found = array(field, np.full(count, given.item()) if given.size == 1 else given, {"ues": count}, largest)
    too_small = (found.real < 1 / largest) & ~(allow_zero & (found == 0))
    if (bad := np.flatnonzero(too_small | (found.imag != 0))).size:
        raise InvalidInput(field, f"got {np.real_if_close(found[bad[0]])} for UE {bad[0]}; expected a positive number")
    return found.real.copy()


def plain(value: Any) -> Any:
    """A NumPy scalar, or an array or list of one entry, as that Python value. MATLAB's numbers are 1 x 1 arrays."""
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    value = without_tensors(value)
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = float(value.item()) if value.dtype.kind == "f" else value.item()
    return value.real if isinstance(value, complex) and not value.imag else value


def number(field: str, value: Any, low: float = LARGEST**-2, high: float = LARGEST**2) -> float:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise InvalidInput(field, f"got {show(value)}; expected a number from {low:g} to {high:g}")
    return float(value)


def integer(field: str, value: Any, low: int, high: int) -> int:
    if type(value) is int and low <= value <= high:  # as nearly every block's index is
        return value
    value = plain(value)
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not low <= int(value) <= high:
        raise InvalidInput(field, f"got {show(value)}; expected an integer from {low} to {high}")
    return int(value)


def flag(field: str, value: Any) -> bool:
    if not isinstance(found := plain(value), bool):
        raise InvalidInput(field, f"got {show(found)}; expected true or false")
    return found


def choice(field: str, value: Any, choices: Any) -> str:
    """The choice as it is spelled there. Letter case does not matter, and an underscore is as good as a hyphen."""
    if isinstance(value := plain(value), str):
        if value in choices:
            return value
        for name in choices:
            if _folded(name) == _folded(value):
                return name
    raise InvalidInput(field, f"got {show(value)}; expected one of {', '.join(choices)}")


def _folded(name: str) -> str:
    return name.casefold().replace("_", "-")


def show(value: Any) -> str:
    """A value, short enough for an error message."""
    return reprlib.repr(value.item() if isinstance(value, np.generic) else value)
