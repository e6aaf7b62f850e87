import os
from collections import Counter

import jax
import jax.export  # an old JAX does not load it by itself
import pytest
from hypothesis import HealthCheck, settings

from jaxmt._jax.versions import enable_x64

os.environ["JAXMT_NO_CACHE"] = "1"  # commands that tests start must not write to the home folder
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def x64_off():
    with enable_x64(False):
        yield


@pytest.fixture
def calls_of(monkeypatch):
    """Watch a function, so that the test of a substitute can assert that it ran."""

    def watch(owner, name):
        calls, function = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, **named: calls.append(name) or function(*given, **named))
        return calls

    return watch


def pytest_terminal_summary(terminalreporter):
    for reason, count in Counter(report.longrepr[2] for report in terminalreporter.stats.get("skipped", [])).items():
        terminalreporter.write_line(f"{count} tests skipped: {reason.removeprefix('Skipped: ')}")
