import os

import pytest
from hypothesis import settings

# Tests run side by side, so BLAS must keep to one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest.register_assert_rewrite("support.cases", "support.commands")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    if not item.get_closest_marker("slow"):
        item.add_marker(pytest.mark.quick)


@pytest.fixture(scope="session")
def ranks():
    from support.ranks import Ranks

    pool = Ranks()
    yield pool
    pool.stop()


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
