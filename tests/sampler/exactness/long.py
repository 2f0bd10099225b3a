"""The long set. From the repository's root: python -m tests.sampler.exactness.long"""

import argparse
import sys
import time

from tests.sampler.exactness.faults import planted
from tests.sampler.exactness.plans import LONG, LONG_FAULTS
from tests.sampler.exactness.scores import LIMIT, outliers


def _report(run, scores):
    size = scores.abs()
    print(f"  {run!s:58}{len(size):4} scores, the largest {size.max():5.1f} ({size.idxmax()})", flush=True)


def main():
    parser = argparse.ArgumentParser(description="Check that the sampler draws from the posterior.")
    parser.add_argument("--seed", type=int, default=1, help="the quick set uses 0")
    parser.add_argument("--effort", type=int, default=1, help="multiplies the chains and the data sets")
    parser.add_argument("--only", default="", help="run what has this in its name, such as geweke or planted")
    arguments, failures = parser.parse_args(), []
    runs = [run for run in LONG if arguments.only in str(run)]
    faults = [fault for fault in LONG_FAULTS if arguments.only in f"planted {fault}"]
    if arguments.effort < 1 or arguments.seed < 0 or not (runs or faults):
        parser.error("give an effort of at least 1, a seed of at least 0, and a part of some check's name")

    print(f"Without a fault, every score must be below {LIMIT}.")
    for run in runs:
        _report(run, scores := run.scores(arguments.seed, arguments.effort))
        if found := outliers(scores):
            failures.append(f"{run}: {found}")
    for fault in faults:
        print(f"With the fault: {fault}")
        caught = False
        with planted(fault):
            for run in LONG_FAULTS[fault]:
                _report(run, scores := run.scores(arguments.seed, arguments.effort))
                caught |= scores.abs().max() > LIMIT
        if not caught:
            failures.append(f"no check caught the fault: {fault}")
    print(*failures or ["Passed."], f"{time.process_time():.0f} CPU seconds", sep="\n")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
