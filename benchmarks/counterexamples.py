"""Search for counterexamples to the guarantees, and report how sharp the bounds are.

The arguments are those of the seeds' range; by default there are 2,000.
"""

import sys

import numpy as np

from cases.pictures import say
from cases.search import examine

from .timing import header, row


def search(seeds):
    found = []
    for seed in seeds:
        found.append(findings := examine(seed))
        if not findings.hold:
            say(f"Seed {seed} is a counterexample: {findings}")
        elif len(found) % 100 == 0:
            say(f"{len(found)} of {len(seeds)} problems are done.")
    with np.errstate(divide="ignore"):
        upper = 1 / np.array([each.upper for each in found])
    failures = sum(not each.hold for each in found)
    say(f"{failures} counterexamples; {np.isinf(upper).sum()} infinite bounds.")
    header("Over the error", "10 %", "Median", "90 %", "99 %")
    for name, ratios in {
        "`lower`": [each.lower for each in found],
        "`total`": upper,
        "Conservative": [each.conservative[-1] for each in found],
    }.items():
        quantiles = np.quantile(ratios, [0.1, 0.5, 0.9, 0.99], method="lower")
        row(name, *(f"{each:.2f}" for each in quantiles))
    return failures


if __name__ == "__main__":
    sys.exit(search(range(*map(int, sys.argv[1:] or [2000]))) > 0)
