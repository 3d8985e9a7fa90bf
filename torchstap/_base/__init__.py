"""What every layer may use: errors, the version, safe writes, the console, event files and wording."""
