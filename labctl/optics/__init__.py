"""Jones calculus, propagation and the matrix model: arrays in, arrays out."""
