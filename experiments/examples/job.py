"""A fit that can be killed and started again any number of times. job.sbatch runs it on a cluster.

python experiments/examples/job.py collars.csv runs/herd
"""

import os
import sys
from pathlib import Path

import torchstap as ts

source, out = sys.argv[1], Path(sys.argv[2])
leads = os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0")) == "0"
if (out / "run.json").exists():
    run = ts.resume(out)
else:
    run = ts.fit(ts.read_tracks(source) if leads else None, out=out, seed=0)
if run.finished and leads:
    print(run.write_results())
