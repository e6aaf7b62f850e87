"""The most hypotheses that each use of a graph takes. All but the first two need a table of 2ⁿ rows."""

MOST_HYPOTHESES = {
    "a graph": 1_000,
    "gatekeeping": 1_000,
    "Simes' test in a graph": 16,
    "a graph with a parametric test": 12,
    "one parametric test": 8,
    "a study of a graph": 16,
    "a study of a graph with Simes' test or a parametric one": 12,
    "the gradient of a graph's power": 12,
}


def check_limit(use: str, n: int) -> None:
    if n > MOST_HYPOTHESES[use]:
        raise ValueError(f"{use} takes at most {MOST_HYPOTHESES[use]:,} hypotheses, got {n:,}")
