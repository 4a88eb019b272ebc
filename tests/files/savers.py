"""Files in every format, written by SciPy, NumPy, h5py and json rather than by jaxctrl."""

import gzip
import io
import json

import h5py
import numpy as np
import scipy.io
import scipy.sparse

HEADER_73 = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"


def cell(*members):
    array = np.empty(len(members), object)
    for index, member in enumerate(members):
        array[index] = member
    return array


def contents(kind, **variables):
    """The bytes of a file such as "compressed.mat". A kind without names takes one variable."""
    stream, compressed = io.BytesIO(), kind.startswith("compressed")
    first = next(iter(variables.values()), None)
    if kind.endswith(".gz"):
        return gzip.compress(contents(kind[:-3], **variables), mtime=0)
    if kind == "sparse.npz":
        scipy.sparse.save_npz(stream, scipy.sparse.coo_array(first))
    elif kind.endswith(".npz"):
        (np.savez_compressed if compressed else np.savez)(stream, **variables)
    elif kind.endswith(".npy"):
        np.save(stream, first)
    elif kind.endswith(".mtx"):
        scipy.io.mmwrite(stream, first)
    elif kind.endswith(".csv"):
        np.savetxt(stream, first, "%s", ",")
    elif kind.endswith(".json"):
        return json.dumps(variables, default=np.ndarray.tolist).encode()
    elif kind == "version73.mat":
        return version_73(lambda file: [store(file, *each) for each in variables.items()])
    else:
        version = "4" if kind == "version4.mat" else "5"
        scipy.io.savemat(stream, variables, format=version, do_compression=compressed)
    return stream.getvalue()


def save(folder, kind, **variables):
    (folder / kind).write_bytes(contents(kind, **variables))
    return folder / kind


def version_73(fill):
    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        fill(file)
    return HEADER_73 + stream.getvalue()[len(HEADER_73) :]


def store(group, name, value):
    """Add a variable to an HDF5 group as MATLAB lays it out."""
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field in value.items():
            store(node, *field)
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
        node, kind = group.create_dataset(name, data=codes[:, None]), "char"
    elif scipy.sparse.issparse(value):
        node, kind, value = group.create_group(name), "double", value.tocsc()
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["data"], node["ir"] = _split_complex(value.data), value.indices.astype("u8")
        node.create_dataset("jc", data=value.indptr.astype("u8"), compression="gzip")
    elif np.asarray(value).dtype == object:
        node, kind = group.create_dataset(name, data=references(group.file, value)), "cell"
    else:
        value = np.atleast_2d(value)
        names = {"f": "double", "c": "double", "b": "logical"}
        kind = names.get(value.dtype.kind, value.dtype.name)
        value = value.astype("u1") if kind == "logical" else value
        node = group.create_dataset(name, data=_split_complex(value.T.copy()))
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def references(file, members):
    others = file.require_group("#refs#")
    found = [[store(others, f"cell{len(others)}", member).ref] for member in members]
    return np.array(found, h5py.ref_dtype)


def _split_complex(values):
    return values.view([("real", "f8"), ("imag", "f8")]) if np.iscomplexobj(values) else values
