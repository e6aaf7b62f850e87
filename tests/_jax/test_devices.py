import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from oracles import ROOT

from jaxmt._jax.devices import Devices

SCRIPT = str(ROOT / "examples" / "multi_host.py")
COUNTS = """
import jax, jaxmt
procedures = [jaxmt.procedure(method, 50) for method in ("fdp-bh-su", "fdp-bh-sd")]
result = jaxmt.simulate(procedures, jaxmt.models.Equicorrelated(50, 25, 3), alpha=0.5, reps=2001, sampler="counts")
print(f"devices: {jax.device_count()}", result.to_csv(), sep="\\n")
"""
RULES = """
import jax, jaxmt
rules = [jaxmt.Rule(lambda p, alpha: p < alpha / 9, jaxmt.FDR(), name="fdp", jit=jit) for jit in (True, False)]
result = jaxmt.simulate(["hommel", *rules], jaxmt.models.AR1(50, 25, 3), alpha=0.5, se=0.002)
print(f"devices: {jax.device_count()}", result.to_csv().replace("\\nfdp", " ", 1).replace("hommel", "fdp"), sep="\\n")
"""
PERMUTATIONS = """
import jax, jaxmt
data = jaxmt.datasets.golub()
print(f"devices: {jax.device_count()}")
for statistic in ("welch", lambda x, codes: codes @ (x - x.mean(axis=0))):
    tests = jaxmt.resample(data.x[:, :300], data.groups, statistic=statistic, resamples=1001)
    print("fdp", tests.p.tolist(), tests.correct().adjusted.tolist(), tests.posthoc().curve().tolist())
"""
GRAPHS = """
import jax, jaxmt
model, options = jaxmt.models.Equicorrelated(3, None, [3, 0, 2], sides=1), {"alpha": 0.025, "reps": 2001}
graph, simes = (jaxmt.Graph.holm([0.1, 0.8, 0.1], test=test, title=test) for test in ("bonferroni", "simes"))
print(f"devices: {jax.device_count()}")
study = jaxmt.simulate([graph, simes], model, metrics={"each": jaxmt.metrics.each}, **options)
print("fdp", study.metrics["each"].tolist())
best = jaxmt.optimize(graph, model, alpha=0.025)
print("fdp", f"{jaxmt.graph_power(graph, model, **options):.5f}", best.gain > 0.1, best.procedure.weights[1] < 0.01)
"""
# Runs inside a new network namespace, whose one interface is loopback and starts out down.
TWO_PROCESSES = """
import fcntl, socket, struct, subprocess, sys
SET_FLAGS, UP = 0x8914, 1
with socket.socket() as handle:
    fcntl.ioctl(handle, SET_FLAGS, struct.pack("16sh22x", b"lo", UP))
socket.sethostname("localhost")
command = [sys.executable, sys.argv[1], "--se", "0.001", "--processes", "2", "--process"]
workers = [subprocess.Popen([*command, str(i)], stdout=subprocess.PIPE, text=True) for i in range(2)]
try:
    print(*(worker.communicate(timeout=150)[0] for worker in workers), sep="")
    sys.exit(any(worker.returncode for worker in workers))
finally:
    for worker in workers:
        worker.kill()
"""


def output(*command, devices=1):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400, check=False)
    assert done.returncode == 0, done.stderr
    return [line for line in done.stdout.splitlines() if line.startswith(("devices", "fdp"))]


@pytest.mark.parametrize(
    "arguments",
    [[SCRIPT], ["-c", COUNTS], ["-c", RULES], ["-c", PERMUTATIONS], ["-c", GRAPHS]],
    ids=["draws", "counts", "rules", "permutations", "graphs"],
)
@pytest.mark.integration
def test_three_devices_give_the_same_result_as_one(arguments):
    alone = output(sys.executable, *arguments)
    assert len(alone) == 3
    assert output(sys.executable, *arguments, devices=3) == ["devices: 3", *alone[1:]]


@pytest.mark.integration
def test_two_processes_give_the_same_result_as_one():
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"], capture_output=True, check=False).returncode:
        pytest.skip("cannot make a network namespace")
    alone = output(sys.executable, SCRIPT, "--se", "0.001")
    assert output(*isolate, sys.executable, "-c", TWO_PROCESSES, SCRIPT, devices=2) == 2 * [
        "devices: 4",
        *alone[1:],
    ]


@pytest.mark.parametrize("reps", [20_000, 1_000_003])
@pytest.mark.parametrize("count", [1, 8])
def test_accelerators_share_a_job_with_little_padding(reps, count):
    mesh = SimpleNamespace(size=count, devices=np.array([SimpleNamespace(platform="gpu")]))
    blocks = Devices(mesh, False).schedule(0, reps, in_cache=1024, in_memory=2**15)
    assert blocks.size <= 2**15
    assert reps >= 0.75 * blocks.numbers.size * -(-reps // blocks.numbers.size)
