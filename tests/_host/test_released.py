"""Programs and pickles of earlier releases keep working. A file of pickles is named for the commit that wrote it."""

import gzip
import importlib
import io
import pickle

import numpy as np
import pytest
from oracles import DATA

import jaxmt
from jaxmt._host.released.modules import GONE, MOVED

HOMES = {
    "catalogue": "DEFAULT_METHOD METHODS PAPER_METHODS Method find_method",
    "core.relaxation": "soft_reject",
    "correction.front_door": "correct",
    "correction.soft": "soft_reject",
    "envelopes.post_hoc": "posthoc",
    "methods.registry": "procedure",
    "power.average_power": "exact_power",
    "power.exact": "Exact exact",
    "power.models.base": "Custom Model",
    "power.models.shifted": "AR1 Blocks Correlated Equicorrelated Shifted StudentT",
    "power.optimize": "Optimum optimize",
    "power.plan": "Plan",
    "power.planning": "detectable_effect plan sample_size",
    "power.results": "Difference Simulation Sweep",
    "power.simulation": "simulate sweep",
    "resampling.permutation_test": "resample",
}
CONTENTS = {
    "Result": lambda result: result.adjusted,
    "Bound": lambda bound: bound.curve(),
    "Procedure": lambda procedure: procedure.constants,
    "Simulation": lambda study: np.r_[study.power, study.difference(0, 1).se],
    "Sweep": lambda grid: grid.power,
    "Difference": lambda difference: difference.se,
    "Table": lambda table: table.correct("holm").adjusted,
    "Resampled": lambda tests: np.r_[tests.p, tests.correct().adjusted, tests.posthoc(0.3).curve()],
    "Exact": lambda exact: exact.law,
    "Improvement": lambda improved: improved.constants,
    "Optimum": lambda best: best.procedure.constants,
    "QValues": lambda found: found.q,
    "Plan": lambda plan: plan.curve([plan.sample_size + 3])[1],
}


def stored(name):
    return pickle.loads(gzip.decompress((DATA / "pickles" / f"{name}.pickle.gz").read_bytes()))


PICKLES = {f"{commit} {name}": each for commit in ("ad4e630", "ec0270c") for name, each in stored(commit).items()}


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        assert not module.startswith("jaxmt") or found in (
            getattr(jaxmt, name, None),
            getattr(jaxmt.models, name, None),
        )
        return found


@pytest.mark.parametrize("module", HOMES)
def test_a_public_name_stays_in_its_module(module):
    for name in HOMES[module].split():
        found = getattr(importlib.import_module(f"jaxmt.{module}"), name)
        assert (
            module in ("catalogue", "core.relaxation")
            or found is getattr(jaxmt, name, None)
            or found is getattr(jaxmt.models, name)
        )


def test_no_module_hides_an_old_one():
    for name in {*MOVED, *GONE}:
        assert not hasattr(importlib.import_module(name), "__file__")


@pytest.mark.parametrize("name", PICKLES)
def test_an_old_pickle_opens_whole_and_pickles_again_as_plain_data(name, x64_off):
    data, expected = PICKLES[name]
    old = pickle.loads(data)
    again = PublicOnly(io.BytesIO(pickle.dumps(old))).load()
    assert str(old) == str(again)
    for each in (old, again):
        np.testing.assert_allclose(np.ravel(CONTENTS[type(each).__name__](each)), expected, 1e-6)


def test_old_permutation_tests_keep_their_bounds():
    for tests, expected in stored("ad4e630-resampled"):
        for each in (tests, pickle.loads(pickle.dumps(tests))):
            assert [*each.correct(0.3).adjusted, *each.posthoc(0.3).curve()] == expected
