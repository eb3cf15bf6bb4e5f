"""Computing the likelihood of marked cohorts: packing, latent sums, derivatives and memory."""
