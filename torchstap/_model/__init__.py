"""What all models have in common: data, settings, draws, the law of a step, and their three interfaces."""
