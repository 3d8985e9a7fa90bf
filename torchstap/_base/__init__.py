"""What every layer may use: errors, the version, safe writes, the console, wording and fused kernels."""
