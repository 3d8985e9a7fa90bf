"""The paper's model, a sticky HDP hidden Markov model. docs/sampler.md explains its sampler."""
