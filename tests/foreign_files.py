"""Writing channels [B, I, K, N, M] the way other tools do."""

import h5py
import numpy as np
import torch
from scipy.io import netcdf_file, savemat


def matlab_shape(array):
    """MATLAB drops trailing axes of size 1, and keeps at least two."""
    shape = list(array.shape)
    while len(shape) > 2 and shape[-1] == 1:
        shape.pop()
    return array.reshape(shape + [1] * (2 - len(shape)))


def struct_array(shape, entry):
    """A MATLAB struct array whose element at each place has the fields of the dict `entry(*at)`."""
    array = np.empty(shape, [(name, object) for name in entry(*[0] * len(shape))])
    for at in np.ndindex(shape):
        array[at] = tuple(entry(*at).values())
    return array


def save_v5(path, variables):
    def trimmed(value):
        if isinstance(value, dict):
            return {name: trimmed(field) for name, field in value.items()}
        if np.asarray(value).dtype.names:
            return value
        value = matlab_shape(np.asarray(value))
        return (
            cells(value.shape, lambda *at: trimmed(value[at])) if value.dtype == object else value
        )

    savemat(path, {name: trimmed(value) for name, value in variables.items()})


def save_v73(path, variables):
    """HDF5 behind a 512-byte header: axes reversed, compound complex, cells as references."""

    def write(file, name, value):
        if isinstance(value, dict) or np.asarray(value).dtype.names:
            group = file.create_group(name)
            group.attrs["MATLAB_class"] = np.bytes_("struct")
            for field in value if isinstance(value, dict) else value.dtype.names:
                written = write(file, f"{name}/{field}", value[field])
                if not isinstance(value, dict):
                    del written.attrs["MATLAB_class"]
            return group
        value = matlab_shape(np.asarray(value))
        if value.dtype == object:
            data = np.empty(value.shape, h5py.ref_dtype)
            for at in np.ndindex(value.shape):
                data[at] = write(file, f"#refs#/{name.replace('/', '-')}{at}", value[at]).ref
        elif value.dtype.kind == "c":
            part = value.real.dtype
            data = np.empty(value.shape, [("real", part), ("imag", part)])
            data["real"], data["imag"] = value.real, value.imag
        else:
            data = value
        dataset = file.create_dataset(name, data=data.T, dtype=data.dtype)
        dataset.attrs["MATLAB_class"] = np.bytes_("cell" if value.dtype == object else "double")
        return dataset

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_npy(path, variables):
    with path.open("wb") as stream:
        np.save(stream, *variables.values())


def save_npz(path, variables):
    with path.open("wb") as stream:
        np.savez_compressed(stream, **variables)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            file[name] = value


def save_pt(path, variables):
    torch.save({name: torch.from_numpy(value.copy()) for name, value in variables.items()}, path)


def save_netcdf(path, variables, version=1):
    """Classic netCDF, which has neither complex numbers nor booleans nor long integers."""
    with netcdf_file(path, "w", version=version) as file:
        for name, value in variables.items():
            value = np.asarray(value)
            dimensions = [f"axis{axis}_of_{size}" for axis, size in enumerate(value.shape)]
            if value.dtype.kind == "c":
                value = np.stack([value.real, value.imag], -1)
                dimensions.append("_pfnc_complex")
            for dimension, size in zip(dimensions, value.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            kind = value.dtype if value.dtype.kind == "f" else "i"
            file.createVariable(name, kind, dimensions)[...] = value


def cells(shape, entry):
    array = np.empty(shape, object)
    for at in np.ndindex(shape):
        array[at] = entry(*at)
    return array


SAVERS = [save_npy, save_npz, save_v5, save_v73, save_hdf5, save_pt, save_netcdf]
