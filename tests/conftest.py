import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from control_neoc._model.model import Model
from control_neoc._problem.motion import Motion

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--disturb", type=int, help="seed for errors in the 13th digit of each update")


def pytest_configure(config):
    """In pyproject.toml, this filter would import the package before coverage has started."""
    config.addinivalue_line("filterwarnings", "error::control_neoc.NEOCWarning")


@pytest.fixture(autouse=True, scope="session")
def disturbed_plants(request):
    """Scale each row of whatever the package computes from a plant, as other rounding would."""
    with pytest.MonkeyPatch.context() as patch:
        if (seed := request.config.getoption("--disturb")) is not None:
            factors = 1 + 1e-13 * np.random.default_rng(seed).uniform(-3, 3, (5000, 1))

            def disturbed(exact):
                return lambda self, *given: exact(self, *given) * factors[: self.size]

            patch.setattr(Model, "__call__", disturbed(Model.__call__))
            patch.setattr(
                Motion,
                "step",
                lambda self, *given, step=Motion.step: (
                    (rows := step(self, *given)) * factors[: len(rows)]
                ),
            )
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
