"""Files read in pieces, and Dask, against the fit in memory."""

import os
import signal
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import assert_same, fit, posix_only
from distributed import Client, LocalCluster

import ccrm

MODELS = [
    {},
    {"formula": "y ~ x + I(z1**2) + g + C(year)", "weights": "w", "cluster": "c"},
    {"formula": "y ~ x + z1 + C(year) * C(c % 9)", "weights": "year", "weight_type": "frequency"},
    {"formula": "y ~ x + z1 + C(year) * C(c % 9)", "cluster": "c"},
]


@pytest.fixture(scope="module")
def data(_sample):
    """Sorted, so that no piece sees every level, and the first has no complete row."""
    rng, n = np.random.default_rng(0), len(_sample)
    frame = _sample.assign(
        g=np.sort(rng.choice(["a", "b", "c"], n))[::-1],
        year=rng.integers(1, 5, n),
        w=rng.uniform(1, 3, n),
        c=rng.integers(120, size=n),
    )
    frame.loc[:700, "z1"] = np.nan
    return frame


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.parametrize("kind", ["csv", "parquet", "folder"])
def test_files(data, options, kind, tmp_path, monkeypatch):
    monkeypatch.setattr("ccrm.data.files._CHUNK_CELLS", 5000)
    path = tmp_path / f"data.{kind}"
    if kind == "csv":
        data.to_csv(path, sep=";", decimal=",", index=False)
    elif kind == "parquet":
        data.to_parquet(path)
    else:
        path.mkdir()
        (path / "_SUCCESS").touch()
        for i, piece in enumerate([data[:0], data[:900], data[900:]]):
            piece.to_parquet(path / f"{i}.parquet")
    streamed, base = (
        fit(path if kind == "folder" else ccrm.scan(path), **options),
        fit(data, **options),
    )
    assert_same(streamed, base)
    assert list(streamed.params.index) == list(base.params.index)
    assert (streamed.n_dropped, streamed.n_clusters) == (701, base.n_clusters)


def test_a_stray_word_in_a_late_piece(data, tmp_path, monkeypatch):
    monkeypatch.setattr("ccrm.data.files._CHUNK_CELLS", 5000)
    for column, formula in (("z2", "y ~ x + z2"), ("year", "y ~ x + year")):
        spoilt = data.astype({column: object})
        spoilt.loc[4000, column] = "oops"
        spoilt.to_csv(tmp_path / "data.csv", index=False)
        with pytest.raises(ccrm.DataError, match="oops"):
            fit(ccrm.scan(tmp_path / "data.csv"), formula)


def test_what_cannot_stream_is_refused_by_name(data):
    frame = dd.from_pandas(data, 4)
    for options, message in [
        ({"formula": "y ~ x + center(z1)"}, "'center' may depend on the whole sample"),
        ({"formula": "y ~ x + I(z1 - z1.mean())"}, "'z1.mean'"),
        ({"formula": "y ~ x + I(z1 / np.max(z1))"}, "'np.max'"),
        ({"method": "likelihood", "scale": "center(z1)"}, "'center' may depend"),
        ({"weights": data.w}, "column names"),
    ]:
        with pytest.raises(ccrm.SpecificationError, match=message):
            fit(frame, **options)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    # The workers get a cache of their own, as on another machine.
    folder = tmp_path_factory.mktemp("worker_cache")
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            env={"CCRM_CACHE_DIR": str(folder)},
        ) as cluster,
        Client(cluster) as client,
    ):
        client.folder = folder
        yield client


def with_empty_partitions(data):
    pieces = [data[:0], *(data[i : i + 500] for i in range(0, len(data), 500)), data[:0]]
    return dd.from_delayed([dask.delayed(piece) for piece in pieces], meta=data[:0])


@pytest.mark.parametrize("options", MODELS)
def test_dask(client, data, options):
    assert_same(fit(with_empty_partitions(data), **options), fit(data, **options))


def test_workers_make_their_own_kernels(client, data):
    assert_same(fit(dd.from_pandas(data, 3), K=1, S=3), fit(data, K=1, S=3))
    assert list(client.folder.glob("p1_k1_s3*.py"))


def test_monte_carlo_on_a_cluster(client):
    run = partial(ccrm.montecarlo, ccrm.paper_design(), 400, 110)
    assert run(executor=client.get_executor()).estimates.equals(run(workers=1).estimates)


@posix_only
def test_a_worker_killed_mid_run(client, data, tmp_path):
    marker = tmp_path / "killed"

    def die_once(piece: pd.DataFrame) -> pd.DataFrame:
        if 3200 in piece.index and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return piece

    frame = with_empty_partitions(data).map_partitions(die_once, meta=data[:0])
    assert_same(fit(frame, cluster="c"), fit(data, cluster="c"))
    assert marker.exists()
