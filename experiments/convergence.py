"""Do default fits of simulated tracks reach an R-hat of 1.05 and 200 effective draws, on every quantity?

    python experiments/convergence.py [--worlds distinct pack] [--seeds 0 1 2] [--resume]

A seed sets both the data and the fit. The data sets are described in worlds.py.
"""

import argparse
import logging
import re
from itertools import product
from tempfile import TemporaryDirectory

from worlds import WORLDS

import torchstap as ts
from torchstap._model.spec import SHARING
from torchstap._runs import Settings

LARGEST_R_HAT, SMALLEST_ESS = 1.05, 200


def report(name, seed, draws, run):
    found = run.diagnostics()
    r_hat, ess = found.table["r_hat"].max(), found.table["ess_bulk"]
    met = "yes" if r_hat <= LARGEST_R_HAT and ess.min() >= SMALLEST_ESS else "no"
    figures = f"{draws:7}{r_hat:7.3f}{ess.min():11.0f}{ess.median():12.0f}"
    print(f"{name:10}{seed:4}{figures}  {met:5}{found.status:11}{' '.join(ess.idxmin())}", flush=True)
    return found.verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=list(WORLDS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--sharing", choices=SHARING, default="parameters")
    parser.add_argument("--resume", action="store_true", help="follow a `short` verdict's advice, once")
    arguments = parser.parse_args()
    logging.getLogger("torchstap").setLevel(logging.ERROR)  # the verdicts are in the table
    print(f"{'world':10}seed  draws  R-hat  least ESS  median ESS  met  verdict    slowest")
    for seed, name in product(arguments.seeds, arguments.worlds):
        with TemporaryDirectory() as out:
            run = ts.fit(WORLDS[name](seed), sharing=arguments.sharing, seed=seed, out=out, progress=False)
            advice = re.search(r"--draws (\d+)", report(name, seed, Settings.draws, run))
            if arguments.resume and advice:
                draws = int(advice[1])
                report(name, seed, draws, ts.resume(out, draws=draws, progress=False))


if __name__ == "__main__":
    main()
