"""Search for counterexamples to the guarantees, and report how sharp the bounds are.

Each seed draws one problem, and all guarantees are held against it. Processes can share a range:

    python3 -m benchmarks.counterexamples 0 2000 --step 2 --record even.jsonl &
    python3 -m benchmarks.counterexamples 1 2000 --step 2 --record odd.jsonl
    python3 -m benchmarks.counterexamples --summarise even.jsonl odd.jsonl

With --shapes, the problems are on true shapes, and with --wells they have wells on coarse meshes.
Of both, only the enclosures are tried. With --rough, the data are formulas with steps, slivers and
spikes. There only a "sampled" result may miss.
"""

import argparse
import gc
import json
import sys
from pathlib import Path

import numpy as np

from cases.pictures import WORLD, say
from cases.pumped import Pumped
from cases.rough import Rough
from cases.shaped import Shaped
from cases.trial import Claim, Outcome, try_seed
from cases.varied import Varied

from .timing import header, row

LEVELS = [0.1, 0.5, 0.9, 0.99]


def report(outcome):
    """Print what fails in an outcome, if anything does."""
    if outcome.failures:
        say(f"Seed {outcome.seed} fails ({', '.join(outcome.features)}):")
    for failure in outcome.failures:
        if isinstance(failure, Claim):
            failure = "{}: {:.9g} exceeds {:.9g}, with a slack of {:.1e} ({})".format(*failure)
        say(f"    {failure}")


def search(family, seeds, record):
    """The outcomes of some seeds. Each is appended to the file `record`, if there is one."""
    outcomes = []
    for seed in seeds:
        outcome = try_seed(seed, family=family)
        gc.collect()
        report(outcome)
        outcomes.append(outcome)
        if record and WORLD.rank == 0:
            with record.open("a") as file:
                file.write(json.dumps(outcome._asdict()) + "\n")
        if len(outcomes) % 100 == 0:
            say(f"{len(outcomes)} of {len(seeds)} problems are done.")
    return outcomes


def read(paths):
    """The outcomes in some records. Of a seed that comes twice, the last counts."""
    found = {}
    for line in (line for path in paths for line in path.read_text().splitlines()):
        outcome = Outcome(**json.loads(line))
        found[outcome.seed] = outcome._replace(claims=[Claim(*each) for each in outcome.claims])
    return [found[seed] for seed in sorted(found)]


def show_features(outcomes):
    header("Feature", "Problems", "Failed", "With an infinite result", "Mean CPU seconds")
    for feature in [*sorted({name for each in outcomes for name in each.features}), "all"]:
        chosen = [each for each in outcomes if feature in [*each.features, "all"]]
        failed = sum(bool(each.failures) for each in chosen)
        infinite = sum(any(np.isinf(claim.large) for claim in each.claims) for each in chosen)
        seconds = np.mean([each.seconds for each in chosen])
        row(feature, len(chosen), failed, infinite, f"{seconds:.2f}")


def show_sharpness(outcomes):
    """Quantiles of each bound over the true error. An enclosure's bound is its half width."""
    claims = [claim for each in outcomes for claim in each.claims]
    levels = [f"{100 * level:.0f} %" for level in LEVELS]
    header("Over the error", "Count", "Failed", "Infinite", *levels, "Slack: median, 99 %")
    for name in sorted({claim.name for claim in claims}):
        chosen = [claim for claim in claims if claim.name == name]
        small, large, slack = np.array([claim[1:4] for claim in chosen]).T
        is_upper = "upper" in name or "enclose" in name
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ratios = large / small if is_upper else small / large
            shares = slack / large
        figures = [f"{each:.3g}" for each in np.nanquantile(ratios, LEVELS, method="lower")]
        slacks = [f"{each:.0e}" for each in np.nanquantile(shares, [0.5, 0.99], method="lower")]
        failed = sum(not claim.holds for claim in chosen)
        row(name, len(chosen), failed, np.isinf(large).sum(), *figures, ", ".join(slacks))


def show_certainties(outcomes):
    """How many claims of each certainty there are, and how many of them miss."""
    claims = [claim for each in outcomes for claim in each.claims if claim.certainty]
    header("Certainty", "Claims", "Missed", "Infinite")
    for certainty in sorted({claim.certainty for claim in claims}):
        chosen = [claim for claim in claims if claim.certainty == certainty]
        missed = sum(not claim.holds for claim in chosen)
        row(certainty, len(chosen), missed, sum(np.isinf(claim.large) for claim in chosen))


def summarise(outcomes):
    show_features(outcomes)
    show_sharpness(outcomes)
    show_certainties(outcomes)
    failed = [each.seed for each in outcomes if each.failures]
    raised = sum(bool(each.errors) for each in outcomes)
    say(f"{len(failed)} of {len(outcomes)} seeds fail, {raised} with an exception: {failed}")


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("ends", nargs="*", type=int, help="[first] last, as for range; 2000")
    parser.add_argument("--step", type=int, default=1, help="the step between seeds")
    families = parser.add_mutually_exclusive_group()
    for name, family in {"shapes": Shaped, "wells": Pumped, "rough": Rough}.items():
        families.add_argument(
            f"--{name}", action="store_const", const=family, dest="family", help=f"try {name}"
        )
    parser.add_argument("--record", type=Path, help="append a line of JSON for each seed")
    parser.add_argument("--summarise", nargs="+", type=Path, help="read records, and run no seed")
    options = parser.parse_args(arguments)
    if options.summarise:
        outcomes = read(options.summarise)
        for outcome in outcomes:
            report(outcome)
    else:
        seeds = range(*options.ends or [2000])[:: options.step]
        outcomes = search(options.family or Varied, seeds, options.record)
    summarise(outcomes)
    return int(any(each.failures for each in outcomes))


if __name__ == "__main__":
    gc.freeze()
    gc.disable()  # Destructors can be collective, so all ranks collect after the same seed.
    sys.exit(main())
