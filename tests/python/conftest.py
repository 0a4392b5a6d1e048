import pytest

from harness import Bank, Bed


@pytest.fixture
def bed(tmp_path):
    bed = Bed(tmp_path)
    yield bed
    bed.close()


@pytest.fixture
def bank(bed):
    return Bank(bed).open()
