import os
import urllib.request

import numpy as np
import pandas as pd
import pytest

import xmed
from xmed._cli import inputs
from xmed._io.ingest import sort_by_subject
from xmed._io.store import arrays

PBC = {"subject": "id", "time": "day", "values": ["protime", "bili", "chol"]}
PBC |= {"covariates": ["trt", "sex"]}


@pytest.fixture(autouse=True)
def small_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK", 700)
    with xmed.set_options(block_size=300, scratch=tmp_path / "scratch"):
        yield
    assert not list(tmp_path.glob("scratch/*"))


@pytest.fixture
def shuffled(pbc_table):
    return pbc_table.sample(frac=1, random_state=0)


@pytest.fixture
def folder(shuffled, tmp_path):
    (tmp_path / "parts").mkdir()
    shuffled[:900].to_parquet(tmp_path / "parts" / "a.parquet")
    shuffled[900:].to_csv(tmp_path / "parts" / "b.csv.gz", index=False)
    shuffled[:0].to_parquet(tmp_path / "parts" / "empty.parquet")
    (tmp_path / "parts" / "_SUCCESS").touch()
    return tmp_path / "parts"


@pytest.mark.parametrize("kind", ["folder", "glob", "list", "url", "pandas", "dask", "hive"])
def test_every_kind_of_source(kind, pbc, folder, shuffled, tmp_path):
    source = {
        "glob": f"{folder}/*",
        "list": [folder / "b.csv.gz", folder / "a.parquet", folder / "a.parquet"],
        "url": folder.as_uri(),
        "pandas": shuffled,
    }.get(kind, folder)
    if kind == "dask":
        import dask.dataframe

        source = dask.dataframe.from_pandas(shuffled.set_index("id"), npartitions=4, sort=False)
    elif kind == "hive":
        shuffled.to_parquet(source := tmp_path / "hive", partition_cols=["trt", "sex"])
    assert xmed.ingest(source, tmp_path / "store", **PBC).compute().identical(pbc)


def test_one_file_with_text_makes_all_ids_and_labels_text(write, read, tmp_path):
    write("id,t,z,g\n9,0,1,1\n10,0,2,2\n", "parts/a.csv")
    write("id,t,z,g\n09,0,3,b\n9,1,4,\n", "parts/b.csv")
    cohort = read(tmp_path / "parts", "z", "g", subject="id", time="t", block_size=1)
    assert cohort.subject.values.tolist() == ["09", "10", "9"]
    assert cohort.g.values.tolist() == ["b", "2", "1"]
    assert cohort.z.values.tolist() == [3, 2, 1, 4]


def test_blocks_stay_small_beside_a_heavy_subject(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    ids = rng.permutation(np.concatenate([np.full(3000, 700), np.arange(6000) // 3]))
    table = pd.DataFrame({"id": [f"p{i}" for i in ids], "t": rng.random(len(ids)), "z": ids})
    table.to_parquet(tmp_path / "one.parquet")
    sizes, assemble = [], sort_by_subject.assemble
    monkeypatch.setattr(
        sort_by_subject,
        "assemble",
        lambda t, *rest: (sizes.append(sum(map(len, t))), assemble(t, *rest))[1],
    )
    cohort = xmed.ingest(tmp_path / "one.parquet", tmp_path / "store", subject="id", time="t")
    np.testing.assert_array_equal(cohort.time, table.sort_values(["id", "t"]).t)
    assert sorted(sizes)[-2] < 600
    assert max(sizes) < 3600


def test_covariates_from_a_second_table(pbc, pbc_table, read, tmp_path):
    (tmp_path / "study").mkdir()
    pbc_table.drop(columns=["trt", "sex"]).to_parquet(tmp_path / "study" / "labs.parquet")
    people = pbc_table.groupby("id")[["trt", "sex"]].first().rename_axis("patient")
    people.loc[9999] = [1, "f"]
    people[1:].to_csv(path := tmp_path / "study" / "people.csv")
    options = {"covariate_table": path, "covariate_key": "patient", "block_size": 300}
    with pytest.warns(xmed.XmedWarning, match="no row for 1 of"):
        cohort = read(tmp_path / "study", "bili", subject="id", time="day", **options)
    np.testing.assert_array_equal(cohort.trt, [np.nan, *pbc.trt.values[1:]])
    np.testing.assert_array_equal(cohort.sex, ["", *pbc.sex.values[1:]])
    with pytest.raises(xmed.InputError, match=r"no covariate 'sx'\. Did you mean 'sex'"):
        read(tmp_path / "study", "bili", "sx", subject="id", time="day", **options)


def test_large_files_are_loaded_through_scratch(pbc, folder, monkeypatch):
    monkeypatch.setattr(inputs, "_IN_MEMORY_BYTES", 0)
    reading = {"subject": "id", "time": "day"}
    with inputs.loaded_cohort(str(folder), reading, PBC["values"], PBC["covariates"]) as cohort:
        assert cohort.time.chunks is not None
        assert cohort.compute().identical(pbc)


def interrupt_writes(monkeypatch):
    write = arrays.StoredArray.write

    def failing(array, region, block):
        if array.key.startswith("chol"):
            raise KeyboardInterrupt
        write(array, region, block)

    monkeypatch.setattr(arrays.StoredArray, "write", failing)


@pytest.fixture(scope="module")
def bucket():
    """Options that reach a mock of S3 on loopback, which has the bucket "study"."""
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(f"{endpoint}/study", method="PUT")).close()
    region = {"region_name": "us-east-1"}
    yield {"endpoint_url": endpoint, "key": "test", "secret": "test", "client_kwargs": region}
    server.stop()


@pytest.mark.parametrize("remote", [False, True])
def test_an_interrupted_ingest_leaves_no_cohort_and_harms_none(
    remote, pbc, folder, tmp_path, request
):
    storage = request.getfixturevalue("bucket") if remote else None
    store = "s3://study/interrupted.zarr" if remote else tmp_path / "out" / "store"
    options = PBC | {"storage_options": storage}

    def interrupted():
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt_writes(patch)
            xmed.ingest(folder, store, overwrite=True, **options)

    interrupted()
    with pytest.raises(xmed.InputError, match=r"no store|never finished"):
        xmed.open_cohort(store, storage)
    xmed.ingest(folder, store, **options)
    interrupted()
    assert xmed.open_cohort(store, storage).compute().identical(pbc)
    replaced = xmed.ingest(folder, store, overwrite=True, **options | {"values": "bili"})
    assert replaced.compute().identical(pbc.drop_vars(["protime", "chol"]))
    assert remote or os.listdir(store.parent) == ["store"]


def test_a_store_on_s3_ingests_opens_and_tests(bucket, pbc, folder):
    import s3fs

    s3fs.S3FileSystem(**bucket).put(str(folder), "study/parts", recursive=True)
    xmed.ingest("s3://study/parts", "s3://study/pbc.zarr", storage_options=bucket, **PBC)
    cohort = xmed.open_cohort("s3://study/pbc.zarr", bucket)
    assert cohort.compute().identical(pbc)
    with xmed.set_options(block_size=None):
        remote, local = (xmed.med_test(c, "protime", "trt", rng=0) for c in (cohort, pbc))
    assert remote.pvalue == local.pvalue
    assert remote.statistic == pytest.approx(local.statistic)
    with pytest.raises(xmed.InputError, match="not a cohort store"):
        xmed.ingest(folder, "s3://study/parts", overwrite=True, storage_options=bucket, **PBC)


def test_on_worker_processes(pbc, folder, shuffled, tmp_path):
    import dask.dataframe
    from distributed import Client

    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **settings):
        for source in (folder, dask.dataframe.from_pandas(shuffled, npartitions=3)):
            cohort = xmed.ingest(source, tmp_path / "store", overwrite=True, **PBC)
            assert cohort.compute().identical(pbc)
        changing = xmed.ingest(folder, tmp_path / "other", **PBC | {"covariates": "edema"})
        expected = shuffled.sort_values(["id", "day"])["edema"]
        np.testing.assert_array_equal(changing["edema"], expected)
        with pytest.raises(xmed.InputError, match="nonesuch"):
            xmed.ingest(folder, tmp_path / "bad", **PBC | {"values": "nonesuch"})
