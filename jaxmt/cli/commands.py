"""What each command does. They import JAX and Arrow only when they need them."""

import sys
from argparse import Namespace

import jaxmt
from jaxmt._host.text import aligned
from jaxmt.cli.bounds import posthoc
from jaxmt.cli.corrections import compare, correct
from jaxmt.cli.options import check_destination, rate_options, warn_if_given, warn_of_idle_rates
from jaxmt.cli.raw_data import fit, resample
from jaxmt.cli.studies import plan, simulate
from jaxmt.methods import DEFAULT_METHOD, find_method
from jaxmt.methods.registry import ALL_METHODS

__all__ = ["compare", "constants", "correct", "fit", "methods", "plan", "posthoc", "resample", "simulate"]


def constants(arguments: Namespace) -> None:
    check_destination(arguments.output)
    budget = {"max_iterations": arguments.max_iterations, "max_seconds": arguments.max_seconds}
    warn_of_idle_rates(arguments, [arguments.method])
    if not find_method(arguments.method).without_lp:
        warn_if_given(arguments, budget, f"on {arguments.method}, which solves no LP")
    procedure = jaxmt.procedure(arguments.method, arguments.n, **rate_options(arguments), **budget)
    if arguments.output in (None, "-"):
        sys.stdout.writelines(f"{value!r}\n" for value in procedure.constants.tolist())
    else:
        procedure.save(arguments.output)
        print(
            f"Saved {procedure.name} for n = {procedure.n:,} and the {procedure.rate} to {arguments.output}.",
            file=sys.stderr,
        )


def methods(arguments: Namespace) -> None:
    rows = [(m.name, m.controls, m.summary, m.assumes or "nothing: any dependence") for m in ALL_METHODS.values()]
    print(aligned([("method", "controls", "what it is", "assumes"), *rows]))
    print(f"\nThe default is {DEFAULT_METHOD}. su is step-up and sd is step-down.")
