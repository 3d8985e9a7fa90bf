"""Fit under several scales of Sigma's prior, and compare the fits in TensorBoard's HPARAMS tab.

python experiments/examples/prior_grid.py collars.csv
tensorboard --logdir logs/grid
"""

import sys

import torchstap as ts

tracks = ts.read_tracks(sys.argv[1])
for scale in (1e-2, 1e-4, 1e-6):
    priors = ts.Priors(sigma_scale=scale)
    run = ts.fit(tracks, priors=priors, holdout=0.2, seed=0, tensorboard=f"logs/grid/scale-{scale:g}")
    if run.stopped_by == "interrupt":
        break
    print(
        f"sigma_scale {scale:g}: held-out log-likelihood {ts.predict.held_out(run).log_likelihood.sum():,.1f}"
    )
