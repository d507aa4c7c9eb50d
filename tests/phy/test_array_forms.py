"""Arrays as other libraries hand them over."""

import numpy as np
import pytest

from juicerx import InvalidInput, Receiver


class Tensor:
    """It refuses NumPy as a PyTorch tensor does that is conjugated or has a gradient."""

    def __init__(self, array):
        self.array = np.asarray(array)

    def __array__(self, *_, **__):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad")

    def resolve_conj(self):
        return self

    def numpy(self, *, force=False):
        return self.array if force else self.__array__()


def in_parts(array):
    return np.stack([array.real, array.imag], axis=-1) if np.iscomplexobj(array) else array


@pytest.mark.parametrize("form", [Tensor, in_parts])
@pytest.mark.parametrize("remote", [False, True])
def test_other_forms_give_the_same_answer(small, client, name, form, remote):
    fields, y = small.cell() | {"learn": False}, small.block(0).y
    expected = Receiver(**fields).receive(y)
    fields |= {key: form(fields[key]) for key in ("pilots", "covariances", "powers", "noise_variance")}
    cell = client.create_cell(name, **fields) if remote else Receiver(**fields)
    for found in cell.receive(form(y), index=form(3)), cell.receive_batch([form(y), form(y)])[1]:
        np.testing.assert_allclose(found.channels, expected.channels, atol=1e-3 * np.abs(expected.channels).max())


def test_one_covariance_serves_all_ues(small):
    receiver = Receiver(small.pilots, covariances=small.covariances[3])
    np.testing.assert_allclose([receiver.covariance(0), receiver.covariance(29)], [small.covariances[3]] * 2)


def test_axes_in_another_order_and_ids_from_one_get_a_hint(small):
    receiver = Receiver(**small.cell())
    with pytest.raises(InvalidInput, match=r"np.transpose\(a, \(0, 2, 1\)\)"):
        receiver.receive_batch(np.ones((5, 8, 12)))
    with pytest.raises(InvalidInput, match="counted from 0"):
        receiver.leave(30)
