"""AnnData, in memory and as .h5ad."""

import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import qdagx_torch as qd
from qdagx_torch._cli import main
from qdagx_torch.data.dataset import prepare
from qdagx_torch.data.new_rows import new_covariates, new_data
from tests.posterior.handmade import random_tables

ad = pytest.importorskip("anndata", reason='needs the "anndata" extra')
unwarned = pytest.mark.filterwarnings("error::UserWarning")
Y, X = random_tables(p=4)
Y = Y.mask(Y.abs() < 0.1, 0.0)
OBS = X.assign(batch=pd.Categorical(["a", "b"] * 20), note="unused")


def plain(frame):
    """The anndata of Python 3.11 cannot write pandas 3's type for text."""
    frame = frame.set_axis(frame.index.astype(object))
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            frame[name] = pd.Categorical(column, pd.Index(sorted(set(column)), dtype=object))
    return frame


def cells(kind=np.array, obs=OBS):
    layers = {"twice": kind(2 * Y.to_numpy())}
    return ad.AnnData(kind(Y.to_numpy()), plain(obs), plain(Y.T[[]]), layers=layers)


@pytest.fixture(params=["memory", "file", "backed", "backed view"])
def held(request, tmp_path):
    def hold(data):
        if request.param == "memory":
            return data
        stored = data[::-1, ::-1].copy() if request.param == "backed view" else data
        stored.write_h5ad(path := tmp_path / "cells.h5ad")
        if request.param == "file":
            return path
        backed = ad.read_h5ad(path, backed="r")
        request.addfinalizer(backed.file.close)
        return backed if request.param == "backed" else backed[list(Y.index), list(Y)]

    return hold


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix, sparse.csc_array])
@unwarned
def test_the_matrix_or_a_layer_and_columns_of_obs(held, kind):
    source = held(cells(kind))
    for layer, factor in ((None, 1), ("twice", 2)):
        data = prepare(source, ["x1"], layer=layer, adjust_for=["batch"])
        np.testing.assert_array_equal(data.y, factor * Y)
        assert (list(data.responses), list(data.individuals)) == (list(Y), list(Y.index))
        assert data.x.to_dict() == OBS[["x1", "batch"]].to_dict() and data.adjust_for == (1,)
    fitted = prepare(cells()[:, ["y3", "y1"]], "x0", layer="twice")
    y, x = new_data(fitted, source, None)
    np.testing.assert_array_equal(y, 2 * Y[["y3", "y1"]])
    assert x.to_dict() == new_covariates(fitted, source).to_dict() == X[["x0"]].to_dict()


def test_a_renamed_view_on_disk_is_read_rightly_or_refused(tmp_path):
    cells(sparse.csr_matrix).write_h5ad(path := tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(path, backed="r")
    backed.var_names = list("abcd")
    try:
        np.testing.assert_array_equal(prepare(backed[:, ["d", "b"]]).y, Y[["y3", "y1"]])
    except qd.InputError as error:
        assert "to_memory()" in str(error)
    backed.file.close()


@unwarned
def test_covariates_from_elsewhere_are_matched_by_name(tmp_path):
    X[::-1].to_csv(tmp_path / "x.csv")
    other = ad.AnnData(X[::-1])
    for x in (X[::-1], str(tmp_path / "x.csv"), other):
        data = prepare(cells(), x)
        np.testing.assert_allclose(data.x, X)
    np.testing.assert_array_equal(new_covariates(data, other), X[::-1])
    assert list(prepare(cells(), np.array(["x1", "x0"])).x) == ["x1", "x0"]
    assert prepare(cells(), []).x.shape == prepare(cells()).x.shape == (40, 0)


def test_made_up_names_and_a_column_like_an_id_stay_as_they_are():
    data = ad.AnnData(Y.to_numpy())
    data.obs["id"] = np.arange(40)[::-1]
    with pytest.warns(UserWarning, match="fitted as data"):
        found = prepare(data, ["id"])
    np.testing.assert_array_equal(found.y, Y)
    assert found.x["id"].tolist() == list(range(40))[::-1] and list(found.individuals) == list(data.obs_names)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: prepare(cells(), ["bach"]), "no column 'bach'. Did you mean 'batch'"),
        (lambda: prepare(cells(), "stage"), "no column 'stage'"),
        (lambda: prepare(cells(), layer="counts"), "no layer 'counts'. Its layers are 'twice'"),
        (lambda: prepare(Y, layer="twice"), "needs responses that are an AnnData"),
        (lambda: prepare(ad.AnnData(obs=OBS, var=Y.T[[]])), "has no X"),
        (lambda: prepare(cells()[[0, 0, 1, 2]]), "obs_names_make_unique"),
        (lambda: prepare(cells()[:, [0, 0, 1]]), "var_names_make_unique"),
        (lambda: prepare(ad.AnnData(Y.to_numpy(), raw={"X": Y.to_numpy()}).raw), r"raw\.to_adata"),
        (lambda: prepare("absent.h5ad"), "no such file"),
        (lambda: new_data(prepare(cells()), cells()[:, :3], None), "absent from .*: 'y3'"),
        (lambda: new_data(prepare(cells()), ad.AnnData(X), None), "absent from .*: 'y0'"),
        (lambda: new_data(prepare(cells(), layer="twice"), ad.AnnData(Y), None), "no layer 'twice'"),
        (lambda: qd.read_table("cells.h5ad", transpose=True), "Leave out"),
        (lambda: qd.read_table("y.csv", layer="twice"), "an .h5ad file"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_bad_input(call, message):
    with pytest.raises(qd.InputError, match=message):
        call()


@pytest.mark.slow
def test_a_whole_transcriptome_is_refused_while_it_is_sparse():
    with pytest.raises(qd.InputError, match="Fit fewer responses"):
        qd.fit(ad.AnnData(sparse.csr_matrix((1000, 200_000))))


def test_a_file_is_read_closed_and_named_if_it_is_damaged(tmp_path, monkeypatch):
    cells(sparse.csr_matrix).write_h5ad(path := tmp_path / "cells.h5ad")
    assert qd.read_table(path, layer="twice").to_dict() == (2 * Y).to_dict()
    with h5py.File(path, "r+") as file:
        del file["X/indptr"]
    with pytest.raises(qd.InputError, match="Cannot read the AnnData's matrix"):
        qd.read_table(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(qd.InputError, match=r"Cannot read .*cells\.h5ad"):
        qd.read_table(path)
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(ImportError, match=r'"\.\[anndata\]"'):
        qd.read_table(path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_command_fits_a_file_and_the_stored_fit_knows_its_layer(tmp_path):
    cells(sparse.csr_matrix).write_h5ad(path := tmp_path / "cells.h5ad")
    short = {"taus": 0.5, "chains": 2, "warmup": 4, "draws": 4, "seed": 0}
    words = [
        "fit",
        str(path),
        "--out",
        str(tmp_path),
        *(f"--{name}={value}" for name, value in short.items()),
    ]
    assert main([*words, "--obs", "x0", "--covariates", str(path)]) == 2
    assert main([*words, "--obs", "x0", "--adjust-for", "batch", "--layer", "twice"]) == 0
    fit = qd.load(tmp_path / "fit.nc")
    assert fit.settings["layer"] == "twice" and fit.y.to_dict() == (2 * Y).to_dict()
    same = qd.fit(2 * Y, OBS[["x0", "batch"]], adjust_for=["batch"], progress=False, **short)
    np.testing.assert_array_equal(fit.predict(path), same.predict())
