"""Whether the chains agree, and how well the model fits beside another."""
