import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def _headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def sphere_fit(make_posterior):
    return make_posterior(num_draws=20)[0]


@pytest.fixture(scope="session")
def circle_fit(make_posterior):
    return make_posterior(num_draws=20, dim=2)[0]
