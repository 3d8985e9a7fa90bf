"""What any sampler of tracks needs: the padded layout, emissions, paths, conjugate draws and shards."""
