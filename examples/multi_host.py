"""One simulation on several hosts. Start this script once on each, with the same address and count:

    python multi_host.py --coordinator HOST0:8476 --bind HOST0:8476 --processes 2 --process 0
    python multi_host.py --coordinator HOST0:8476 --processes 2 --process 1

JAX's coordinator has no authentication, so it listens on loopback unless --bind names another address. Use a
network that you trust. Every process gets the whole result, and it is the one that a single process would get.
"""

import argparse

import jax

import jaxmt

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--coordinator", default="127.0.0.1:8476", help="where to reach process 0")
parser.add_argument("--bind", help="where process 0 listens (default: loopback, on the coordinator's port)")
parser.add_argument("--processes", type=int, default=1)
parser.add_argument("--process", type=int, default=0)
parser.add_argument("--reps", type=int, default=100_001)
parser.add_argument("--se", type=float, help="run to this standard error instead")
arguments = parser.parse_args()

if arguments.processes > 1:
    jax.distributed.initialize(
        arguments.coordinator,
        arguments.processes,
        arguments.process,
        coordinator_bind_address=arguments.bind or f"127.0.0.1:{arguments.coordinator.rpartition(':')[2]}",
        cluster_detection_method="deactivate",
    )

model = jaxmt.models.Equicorrelated(n=50, nulls=25, effect=3)
goal = {"se": arguments.se} if arguments.se else {"reps": arguments.reps}
result = jaxmt.simulate(["fdp-bh-su", "fdp-bh-sd-mod"], model, alpha=0.5, **goal)
print(f"devices: {jax.device_count()}")
print(result.to_csv(), end="")
