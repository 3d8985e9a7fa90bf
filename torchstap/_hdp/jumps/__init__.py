"""Optional moves that cross between modes. Each keeps the posterior."""
