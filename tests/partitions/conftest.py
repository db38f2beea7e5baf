import pytest

pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def small_samples_and_parts(monkeypatch):
    """Otherwise the sample would be all of a test's rows, and each partition one part."""
    monkeypatch.setattr("pyome.partitions.sample.SAMPLE_ROWS", 300)
    monkeypatch.setattr("pyome.partitions.parts.PART_CELLS", 3000)
    monkeypatch.setattr("pyome.partitions.transforms.BINS", 16)
