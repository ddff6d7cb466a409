import os
from collections import Counter

import pytest
from hypothesis import settings

# Tests run side by side, so BLAS must keep to one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# And an MPICH rank that waits must sleep: spinning, it holds the core that the awaited rank needs.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")

pytest.register_assert_rewrite("support.cases", "support.commands", "support.pages")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    if not item.get_closest_marker("slow"):
        item.add_marker(pytest.mark.quick)


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would start with the files that have the most tests


def pytest_collection_modifyitems(items):
    """Files of slow tests go first, so that the workers end on short ones, and at about the same time."""
    tests = Counter(item.path for item in items)
    slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: -slow[item.path] / tests[item.path])


@pytest.fixture(scope="session")
def ranks():
    from support.ranks import Ranks

    pool = Ranks()
    yield pool
    pool.stop()


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
