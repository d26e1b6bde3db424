import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests import cases

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_modifyitems(config, items):
    """Tests on real files run where XRDA_DATA is set; a missing file then fails."""
    if not os.environ.get("XRDA_DATA"):
        config.hook.pytest_deselected(items=[i for i in items if "data" in i.fixturenames])
        items[:] = [item for item in items if "data" not in item.fixturenames]


@pytest.fixture(scope="session")
def data():
    return Path(os.environ["XRDA_DATA"])


@pytest.fixture
def prior():
    return cases.planar()


@pytest.fixture
def obs(prior):
    return cases.scattered(prior)


@pytest.fixture
def globe():
    return cases.globe()


@pytest.fixture(params=["scipy", "cholmod"])
def backend(request, monkeypatch):
    """Each way to factor a sparse matrix. CI must have both."""
    from xrda.linalg import cholesky

    if request.param == "scipy":
        monkeypatch.setattr(cholesky, "_cholmod", lambda: None)
    elif cholesky._cholmod() is None:
        (pytest.fail if os.environ.get("XRDA_REQUIRE_CHOLMOD") else pytest.skip)("no scikit-sparse")
