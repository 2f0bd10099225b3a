"""The fit file."""

import dataclasses
import datetime
import json
import re
import subprocess
import sys

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qdagx_torch as qd
from qdagx_torch.guide.orders import Doubt
from qdagx_torch.storage import fits
from qdagx_torch.storage.orders import orders_arrays
from tests.posterior.format_fixture import FOLDER, answers
from tests.posterior.handmade import make_result, noisy_result, random_tables, with_orders

Y, X = random_tables(p=3)


def assert_same(left, right):
    if dataclasses.is_dataclass(left):
        assert_same(
            *({own.name: getattr(one, own.name) for own in dataclasses.fields(one)} for one in (left, right))
        )
    elif isinstance(left, dict):
        assert list(left) == list(right)
        assert_same(tuple(left.values()), tuple(right.values()))
    elif isinstance(left, tuple):
        assert isinstance(right, tuple)
        for one, other in zip(left, right, strict=True):
            assert_same(one, other)
    elif isinstance(left, np.ndarray):
        np.testing.assert_array_equal(left, right, strict=True)
    elif isinstance(left, pd.DataFrame):
        pd.testing.assert_frame_equal(left, right, check_exact=True)
    elif isinstance(left, pd.Index):
        pd.testing.assert_index_equal(left, right, exact="equiv")
        assert [*map(type, left.tolist())] == [*map(type, right.tolist())]
    else:
        assert left == right


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    x = X.assign(stage=pd.Categorical(np.tile(["II", "I", "III", "I"], 10)), batch=np.arange(40) % 2 * 1.0)
    result = noisy_result(Y, x, covariates_of=[(), (0, 2), (0, 1)], adjust_for=(3,), draws=10)
    result = with_orders(result, {("y1", "y0"): (0.7, Doubt.OPPOSED), ("y1", "y2"): (0.99, Doubt.NONE)})
    state = {
        "a/key": np.array([2**64 - 1], dtype=np.uint64),
        "on": np.eye(3, dtype=bool)[:, ::2],
        "sweep": np.array(5),
        "none": np.zeros((2, 0), dtype=np.float32),
    }
    settings = dataclasses.replace(result.settings, seed=2**70)
    fit = qd.Fit(dataclasses.replace(result, state=state, settings=settings))
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.save(path)
    return fit, path


def test_a_loaded_fit_holds_the_same_and_answers_the_same(saved):
    fit, path = saved
    loaded = qd.load(str(path))
    assert_same(fit._result, loaded._result)
    for name in (
        "edge_probability",
        "coefficients",
        "covariate_probability",
        "predict",
        "check_loss",
        "to_datatree",
    ):
        assert getattr(fit, name)().identical(getattr(loaded, name)())
    for name in ("edges", "directions", "individual_edges", "covariate_effects", "diagnostics"):
        assert_same(getattr(fit, name)(), getattr(loaded, name)())
    new = fit._result.problem.data.x.iloc[:3]
    assert fit.coefficients(x=new).identical(loaded.coefficients(x=new))


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(3),
        pd.Index([5, 3, 9], dtype="int32", name="gene"),
        pd.Index(["1", "ß\x00", ""]),
        pd.Index([1, "1", 2.5]),
        pd.Index([("a", 1), b"x", datetime.date(2020, 1, 2)], tupleize_cols=False),
        pd.DatetimeIndex(["2020-03-01", "2020-07-01", "2021-01-01"], tz="Europe/Oslo"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.IntervalIndex.from_breaks([0, 1, 2, np.inf]),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["site", None]),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_keep_their_types_without_covariates_or_edges(tmp_path, labels):
    result = make_result(pd.DataFrame(np.eye(3), labels, labels), None, lambda *_: {}, chains=1, draws=1)
    qd.Fit(result).save(tmp_path / "fit.nc")
    assert_same(result, qd.load(tmp_path / "fit.nc")._result)


@pytest.mark.slow
@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("version", range(1, fits.VERSION + 1))
def test_every_format_opens_with_its_data_and_its_draws(version, saved_again, tmp_path):
    fit = qd.load(FOLDER / f"format{version}.nc")
    if saved_again:
        fit.save(tmp_path / "fit.nc")
        fit, first = qd.load(tmp_path / "fit.nc"), fit
        assert_same(first._result, fit._result)
    result, stored = fit._result, plainly_read(FOLDER / f"format{version}.nc")
    expected = {"problem/y": result.problem.data.y, "problem/x": result.problem.data.x_numbers}
    expected |= {f"state/array{place}": values for place, values in enumerate(result.state.values())}
    orders = orders_arrays(result.orders) if result.orders else {}
    names = [name for name in stored if name.startswith("orders/")]
    expected |= {name: orders[name[7:].replace("discount", "offset")] for name in names}
    np.testing.assert_array_equal(result.guide.loss, stored["guide/loss"].squeeze())
    assert len(result.guide.edges) == len(stored.get("guide/edges", stored.get("guide/edge_parent")))
    assert ("theta_sd" in fit.to_datatree()["guide"]) == (version == 1)  # the one guide that drew any
    for group, draws in [("levels", result.levels)] + [("guide", result.guide.draws)] * (version == 1):
        expected |= {f"{group}/loss": draws.loss, f"{group}/scale": draws.scale}
        for (kind, name), children in draws.pieces().items():
            flat = [values.ravel("F" if version >= 3 else "C") for values in children]
            expected[f"{group}/{kind[:-1]}_{name}"] = np.concatenate(flat)
    for name, values in (expected | {"arcs": result.arcs}).items():
        np.testing.assert_array_equal(values, stored[name], err_msg=name)
    assert (fit.seed, sorted(fit.order()), result.orders is None) == (1, [10, 20, 30], version == 1)

    now, then = answers(fit), json.loads((FOLDER / f"format{version}.json").read_text())
    assert now.pop("people") == then["people"]
    for name, values in now.items():
        assert np.any(values)
        np.testing.assert_allclose(values, then[name], rtol=1e-4, atol=1e-8)
    assert len(fit.directions()) and np.isfinite(fit.predict()).all() and len(fit.diagnostics()) == 2


def plainly_read(path):
    """Every array of a file, without the package's reader."""
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        kinds = {name: file[name].attrs.get("numpy_dtype") for name in names}
        return {name: file[name][...].view(kind) for name, kind in kinds.items() if kind}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")
@pytest.mark.parametrize("version", range(1, fits.VERSION + 1))
def test_every_format_can_be_extended_also_when_saved_again(version, tmp_path):
    fit = qd.load(FOLDER / f"format{version}.nc")
    fit.save(tmp_path / "fit.nc")
    longer, again = (one.extend(2, progress=False) for one in (fit, qd.load(tmp_path / "fit.nc")))
    assert longer.settings["draws"] == 6
    assert longer.coefficients().identical(again.coefficients())
    assert_same((longer._result.arcs, longer._result.orders), (fit._result.arcs, fit._result.orders))


def test_orders_in_which_nothing_has_a_parent(tmp_path):
    result = with_orders(make_result(Y, None, lambda *_: {}), {})
    orders = dataclasses.replace(
        result.orders, sets=result.orders.sets[:, :0], visits=result.orders.visits[:0]
    )
    result = dataclasses.replace(result, orders=orders)
    qd.Fit(result).save(tmp_path / "fit.nc")
    assert_same(result, qd.load(tmp_path / "fit.nc")._result)


def test_other_netcdf_readers_open_it(saved):
    with xr.open_datatree(saved[1], engine="h5netcdf") as tree:
        assert tree.attrs["format_version"] == fits.VERSION
        np.testing.assert_array_equal(tree["problem"]["y"], Y)
        pieces = [records.coefficients.ravel("F") for records in saved[0]._result.levels.edges]
        np.testing.assert_array_equal(tree["levels"]["edge_coefficients"], np.concatenate(pieces))


def test_arrays_of_mixed_types_and_layouts_and_noise_of_many_chunks_come_back_as_they_were(saved, tmp_path):
    result = saved[0]._result
    edges = [
        dataclasses.replace(records, coefficients=records.coefficients.astype(dtype, order=order))
        for records, dtype, order in zip(result.levels.edges, ("f8", "f2", "f4"), "CFC", strict=True)
    ]
    result = dataclasses.replace(result, levels=dataclasses.replace(result.levels, edges=tuple(edges)))
    noise = np.random.default_rng(0).integers(
        2**64, size=(3, 100_001), dtype=np.uint64
    )  # deflate lengthens it
    result = dataclasses.replace(result, state={"noise": noise})
    qd.Fit(result).save(tmp_path / "fit.nc")
    loaded = qd.load(tmp_path / "fit.nc")._result
    assert_same(result, loaded)
    assert [records.coefficients.strides[0] for records in loaded.levels.edges][1] == 2


@pytest.mark.slow
def test_reading_a_fit_needs_neither_torch_nor_numba(saved, tmp_path):
    code = (
        "import sys, qdagx_torch as qd, qdagx_torch.plots as plots\n"
        "fit = qd.load(sys.argv[1])\n"
        "fit.edges(), fit.directions(), fit.diagnostics(), fit.assumptions()\n"
        "fit.save(sys.argv[2] + '.nc'), fit.predict(), plots.report(fit, sys.argv[2] + '.html')\n"
        "assert not {'torch', 'numba', 'arviz_stats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, saved[1], tmp_path / "copy"], check=True)


@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file(saved, tmp_path, kept):
    content = saved[1].read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[: int(len(content) * kept)])
    with pytest.raises(qd.InputError, match=r"cut\.nc is truncated"):
        qd.load(tmp_path / "cut.nc")


@pytest.mark.parametrize("place", [0, 0.3, 0.6, 1])
@pytest.mark.parametrize("version", range(1, fits.VERSION + 1))
def test_one_changed_bit_among_the_draws(saved, tmp_path, version, place):
    path = saved[1] if version == fits.VERSION else FOLDER / f"format{version}.nc"
    with h5py.File(path) as file:
        chunk = file["levels/edge_coefficients"].id.get_chunk_info(0)
    content = bytearray(path.read_bytes())
    content[chunk.byte_offset + 10 + int(place * (chunk.size - 11))] ^= 1
    (tmp_path / "bad.nc").write_bytes(content)
    with pytest.raises(qd.InputError, match="damaged"):
        qd.load(tmp_path / "bad.nc")


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["guide", "orders", "state", "orders/low", "levels/edge_share"])
def test_a_file_that_has_lost_a_part_is_refused(saved, tmp_path, lost):
    saved[0].save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        del file[lost]
    with pytest.raises(qd.InputError, match="damaged"):
        qd.load(tmp_path / "fit.nc")


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, fits.VERSION])
def test_damage_to_the_files_structure_is_refused_or_harmless(version, tmp_path):
    source, path = FOLDER / f"format{version}.nc", tmp_path / "fit.nc"
    whole, content = qd.load(source), source.read_bytes()
    marks = [found.start() for found in re.finditer(b"TREE|FHDB|BTLF|OHDR|OCHK", content)]
    rng, refused = np.random.default_rng(0), 0
    for place in rng.choice(marks, 50) + rng.integers(64, size=50):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x10]) + content[place + 1 :])
        try:
            assert_same(qd.load(path)._result, whole._result)
        except qd.InputError:
            refused += 1
    assert refused > 20


def test_a_damaged_heap_is_refused_rather_than_read_for_ever(tmp_path):
    content = (FOLDER / "format1.nc").read_bytes()
    at = content.index(b"GCOL") + 500
    (tmp_path / "fit.nc").write_bytes(content[:at] + bytes(64) + content[at + 64 :])
    with pytest.raises(qd.InputError, match="heap of strings"):
        qd.load(tmp_path / "fit.nc")


@pytest.mark.slow
def test_foreign_newer_and_absent_files(saved, tmp_path):
    Y.to_csv(tmp_path / "table.csv")
    xr.Dataset({"a": ("i", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    saved[0].save(tmp_path / "newer.nc")
    with h5netcdf.File(tmp_path / "newer.nc", "a") as file:
        file.attrs["format_version"] = fits.VERSION + 1
    messages = {
        "table.csv": "not a qDAGx",
        "other.nc": "not a qDAGx",
        "newer.nc": "Upgrade",
        "no.nc": "no file",
    }
    for name, message in messages.items():
        with pytest.raises(qd.InputError, match=message):
            qd.load(tmp_path / name)


@pytest.mark.slow
def test_a_save_that_runs_out_of_room_leaves_the_old_file_and_nothing_else(saved, tmp_path):
    resource = pytest.importorskip("resource")
    (tmp_path / "fit.nc").write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (saved[1].stat().st_size // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            saved[0].save(tmp_path / "fit.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit.nc", "old")]


def test_saving_where_no_file_can_be(saved, tmp_path):
    with pytest.raises(qd.InputError, match="is a folder"):
        saved[0].save(tmp_path)
    with pytest.raises(qd.InputError, match="does not exist"):
        saved[0].save(tmp_path / "absent" / "fit.nc")
