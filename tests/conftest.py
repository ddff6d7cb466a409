import pytest
from hypothesis import settings

pytest.register_assert_rewrite("support.cases", "support.commands")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def ranks():
    from support.ranks import Ranks

    pool = Ranks()
    yield pool
    pool.stop()


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
