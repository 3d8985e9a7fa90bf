"""Find the behaviors in animal tracks, and the traits that animals share."""
