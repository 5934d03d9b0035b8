"""Search for counterexamples to the guarantees, and report how sharp the bounds are.

The arguments are those of the seeds' range; by default there are 2,000. Each seed runs on simplices
and on bricks, unless the first argument is one of these two words.
With the word "enclosures", the search is for a quantity outside its enclosure instead. With
"scalars", it is for a Lagrange function whose error lies outside its bounds. With "contact", each
problem has one.
"""

import sys

import numpy as np

from cases.pictures import say
from cases.search import TOLERANCE, bound_a_scalar, enclose_some, examine

from .timing import header, row

KINDS = ["simplices", "bricks"]
HAS_CONTACT = "contact" in sys.argv


def search(seeds, kind):
    found = []
    for seed in seeds:
        found.append(findings := examine(seed, bricks=kind == "bricks", contact=HAS_CONTACT))
        if not findings.hold:
            say(f"Seed {seed} is a counterexample on {kind}: {findings}")
        elif len(found) % 100 == 0:
            say(f"{len(found)} of {len(seeds)} problems are done.")
    with np.errstate(divide="ignore"):
        upper = 1 / np.array([each.upper for each in found])
    failures = sum(not each.hold for each in found)
    say(f"On {kind}: {failures} counterexamples; {np.isinf(upper).sum()} infinite bounds.")
    lower, conservative = np.array([(each.lower, each.conservative[-1]) for each in found]).T
    show_quantiles({"`lower`": lower, "`total`": upper, "Conservative": conservative})
    return failures


def show_quantiles(ratios):
    header("Over the error", "10 %", "Median", "90 %", "99 %")
    for name, values in ratios.items():
        quantiles = np.quantile(values, [0.1, 0.5, 0.9, 0.99], method="lower")
        row(name, *(f"{each:.2f}" for each in quantiles))


def search_scalars(seeds, kind):
    found, failures = [], 0
    for seed in seeds:
        lower, upper, features = bound_a_scalar(seed, bricks=kind == "bricks", contact=HAS_CONTACT)
        found.append((lower, upper))
        if not (lower <= 1 + TOLERANCE and upper >= 1 - TOLERANCE):
            say(f"Seed {seed} is a counterexample on {kind}: {lower}, {upper}, {features}")
            failures += 1
    lower, upper = np.array(found).T
    say(f"On {kind}: {failures} counterexamples; {np.isinf(upper).sum()} infinite bounds.")
    show_quantiles({"`lower`": lower, "`total`": upper})
    return failures


def search_enclosures(seeds, kind):
    found = []
    for seed in seeds:
        found += (new := enclose_some(seed, bricks=kind == "bricks", contact=HAS_CONTACT))
        if not all(each.miss <= 1 for each in new):
            say(f"Seed {seed} is a counterexample on {kind}: {new}")
    failures, infinite = sum(not e.miss <= 1 for e in found), sum(np.isinf(e.width) for e in found)
    say(f"On {kind}: {failures} counterexamples; {infinite} infinite enclosures.")
    header("Quantity", "Count", "Error over half width: median", "Largest", "Median relative width")
    for name in sorted({each.name for each in found}):
        misses, widths = np.array([(e.miss, e.width) for e in found if e.name == name]).T
        figures = f"{np.median(misses):.3f}", f"{misses.max():.2f}", f"{np.median(widths):.0e}"
        row(f"`{name}`", len(misses), *figures)
    return failures


if __name__ == "__main__":
    kinds = [each for each in sys.argv[1:] if each in KINDS] or KINDS
    seeds = range(*[int(each) for each in sys.argv[1:] if each.isdecimal()] or [2000])
    others = {"enclosures": search_enclosures, "scalars": search_scalars}
    run = next((others[word] for word in sys.argv if word in others), search)
    sys.exit(sum(run(seeds, kind) for kind in kinds) > 0)
