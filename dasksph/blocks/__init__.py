"""Arrays in, partial results out: pair sums, harmonic transforms and replicate batches."""
