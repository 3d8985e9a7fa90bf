"""What a fit takes from the input's other columns: covariates, known behaviors and streams."""
