"""Fields from arrays as people save them."""

import h5py
import numpy as np
import pytest
import scipy.io
import xarray

from tldg_petsc import InputError, solve

SQUARE = np.arange(1.0, 10).reshape(3, 3)


def read(source, cells=(3, 3)):
    """The cell means of an initial state."""
    coefficients = solve(alpha=1, cells=cells, degree=0, initial=source, dt=1, steps=1).coefficients(0)
    return coefficients.reshape(cells)


@pytest.fixture(params=["h5netcdf", "scipy"])
def netcdf(request, tmp_path):
    def save(array, **encoding):
        array.to_dataset(name="k").to_netcdf(tmp_path / "k.nc", engine=request.param, encoding={"k": encoding})
        return f"{tmp_path}/k.nc:/k"

    return save


def test_packed_values_are_unpacked(netcdf):
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 5.0, "_FillValue": -9999}
    np.testing.assert_allclose(read(netcdf(xarray.DataArray(SQUARE, dims=("x", "y")), **packing)), SQUARE)


def test_missing_values_are_refused(netcdf):
    holed = xarray.DataArray(np.where(SQUARE == 5, np.nan, SQUARE), dims=("x", "y"))
    for source in (netcdf(holed, _FillValue=-9999.0), np.ma.masked_equal(SQUARE, 5)):
        with pytest.raises(InputError, match=r"-tldg_initial.*masked or missing"):
            read(source)
    np.testing.assert_allclose(read(np.ma.masked_equal(SQUARE, 0)), SQUARE)


@pytest.mark.parametrize("names", [("y", "x"), ("lat", "lon"), ("z", "x"), ("row", "x")])
def test_labels_are_followed(netcdf, names):
    labelled = xarray.DataArray(SQUARE.T, dims=names)
    for source in (labelled, netcdf(labelled)):
        np.testing.assert_allclose(read(source), SQUARE)


def test_a_raster_with_north_at_the_top_and_one_time(netcdf):
    values = np.arange(6.0).reshape(2, 3)
    raster = xarray.DataArray(values.T[None, ::-1], dims=("time", "y", "x"), coords={"y": [2.5, 1.5, 0.5]})
    for source in (raster, netcdf(raster)):
        np.testing.assert_allclose(read(source, (2, 3)), values, atol=1e-14)


def test_labels_in_three_dimensions(tmp_path):
    values = np.arange(27.0).reshape(3, 3, 3)
    with h5py.File(tmp_path / "k.h5", "w") as file:
        file["k"] = values.transpose(2, 0, 1)
        for dimension, name in zip(file["k"].dims, "zxy"):
            dimension.label = name
    np.testing.assert_allclose(read(f"{tmp_path}/k.h5:/k", (3, 3, 3)), values, atol=1e-14)


def test_matlab_and_numpy_archives(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"k": SQUARE, "row": SQUARE[0]})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:  # as `save -v7.3` lays it out
        file["k"] = SQUARE.T
        file["k"].attrs["MATLAB_class"] = np.bytes_("double")
    np.savez(tmp_path / "k.npz", k=SQUARE)
    for name in ("old.mat:/k", "new.mat:/k", "new.mat", "k.npz:k"):
        np.testing.assert_allclose(read(f"{tmp_path}/{name}"), SQUARE)
    np.testing.assert_allclose(read(f"{tmp_path}/old.mat:/row", (3,)), SQUARE[0])
    with pytest.raises(InputError, match=r"holds \['k', 'row'\]"):
        read(f"{tmp_path}/old.mat")


@pytest.mark.parametrize("shape", [(1, 9), (9, 1)])
def test_a_row_or_a_column_serves_in_1d(shape):
    np.testing.assert_allclose(read(SQUARE.reshape(shape), (9,)), SQUARE.ravel())
