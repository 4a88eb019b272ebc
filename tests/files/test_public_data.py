"""Every public file loads, or is refused for its real cause."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import jaxctrl as jc
from jaxctrl._files.matrices import load_labels, load_network, load_states


def test_every_array_is_what_numpy_or_scipy_reads(data):
    compared = 0
    for path in data.glob("*/*"):
        if path.suffix == ".npz":
            stored = dict(np.load(path))
        elif path.suffix == ".mat":
            # SciPy cannot read version 7.3, but each such file has a twin.
            stored = scipy.io.loadmat(path.with_name(path.name.replace("v73", "v7")))
        elif path.name.startswith("strucMatrix"):
            stored = {None: np.loadtxt(path, delimiter=",")}
        else:
            continue
        for name, value in stored.items():
            value = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
            if value.dtype.kind in "biufc" and name != "__globals__":
                assert_array_equal(jc.load_matrix(path, name), value * np.float64(1), strict=True)
                compared += 1
    assert compared > 80


def test_connectomes_states_and_labels_need_no_names(data):
    folder = data / "luppi_control"
    network = load_network(folder / "structural_connectome_DesikanKilliany68.mat")
    maps = folder / "NeuroSynth_maps_and_terms_DesikanKilliany68.mat"
    states = load_states(maps, nodes=len(network.values))
    assert_array_equal(states.values.T, scipy.io.loadmat(maps)["neurosynth_maps"])
    assert (len(states.row_labels), states.row_labels[0]) == (123, "action")

    path = data / "enigma/hcp_structural_data.mat"
    network, stored = load_network(path), scipy.io.loadmat(path, simplify_cells=True)["sc"]
    assert_array_equal(network.values, stored["strucMatrix_ctx"])
    assert network.row_labels == tuple(stored["strucLabels_ctx"])
    path = data / "enigma/strucLabels_ctx_schaefer_100.csv"
    assert load_labels(path) == tuple(path.read_text().strip().split(","))
    assert load_labels(data / "mat_v73/array_v73.mat") == ("string",)


@pytest.mark.parametrize(
    ("name", "order", "size", "inputs"),
    [
        ("ctdsx/ammonia_reactor.npz", 1, 9, 3),
        ("ctdsx/b767.npz", 1, 55, 2),
        ("ctdsx/drum_boiler.npz", 1, 9, 3),
        ("ctdsx/j100.npz", 1, 30, 3),
        ("ctdsx/l1011.npz", 1, 4, 2),
        ("nlevp/hospital_KD.mat", 2, 24, 0),
        ("oberwolfach_lf10/LF10.mat", 2, 18, 1),
        ("slicot_mor/build.mat", 1, 48, 1),
        ("slicot_mor/heat-cont.mat", 1, 200, 1),
        ("slicot_mor/iss.mat", 1, 270, 3),
    ],
)
def test_public_models_load(data, name, order, size, inputs):
    system = jc.load_system(data / name)
    assert (system.order, system.B.shape, system.B.dtype) == (order, (size, inputs), np.float64)
    stored = np.load(data / name) if name.endswith("npz") else scipy.io.loadmat(data / name)
    for letter in set("ABCDKM") & set(stored):
        assert_array_equal(
            getattr(system, letter), scipy.sparse.coo_array(stored[letter]).toarray()
        )


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("nlevp/shaft.mat", "mass matrix M is singular"),
        ("enigma/hcp_structural_data.mat", "it holds sc"),
        ("enigma/strucMatrix_ctx_schaefer_100.csv", "one array, not a model"),
        ("luppi_control/structural_connectome_DesikanKilliany68.mat", "it holds SC"),
        ("mat_v73/array_v7.mat", "it holds a1x2, "),
        ("mat_v73/array_v73.mat", "it holds a1x2, "),
    ],
)
def test_other_public_files_are_refused_with_their_cause(data, name, cause):
    with pytest.raises(ValueError, match=cause):
        jc.load_system(data / name)
