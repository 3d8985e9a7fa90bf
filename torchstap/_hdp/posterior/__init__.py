"""What the draws of the paper's model mean."""
