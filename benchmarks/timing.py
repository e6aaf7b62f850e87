"""What the benchmarks share: side-by-side timing, fresh processes and tables."""

import json
import resource
import subprocess
import sys
import time

from jaxmt._host.text import aligned


def timed(function):
    """The seconds that a call takes, with JAX's result waited for, and that result."""
    began = time.perf_counter()
    result = function()
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return time.perf_counter() - began, result


def once(function):
    return timed(function)[0]


def best_of_a_turn(function):
    """A quick call repeats for a while, since the last contender's BLAS threads spin on, and take a core at first."""
    times = [once(function)]
    while sum(times) < 0.3:
        times.append(once(function))
    return min(times)


def race(*functions, rounds=5):
    """Each function's first call, and the best of its later ones. They take turns, so all see the same machine."""
    cold = [once(function) for function in functions]
    warm = [[best_of_a_turn(function) for function in functions] for _ in range(rounds)]
    return cold, [min(times) for times in zip(*warm, strict=True)]


def in_fresh_process(*arguments):
    """Run this script again with `arguments`, and return what it passes to `answer`."""
    done = subprocess.run([sys.executable, sys.argv[0], *map(str, arguments)], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def answer(**values):
    try:  # Linux's ru_maxrss would include the parent's peak
        with open("/proc/self/status") as status:
            peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20
    except FileNotFoundError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30
    print(json.dumps(values | {"peak_gib": peak}))


def device():
    import jax

    return f"{jax.device_count()} × {jax.devices()[0].device_kind}"


def show(title, header, rows):
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    print(f"\n{title}\n{aligned([header, *cells])}", flush=True)
