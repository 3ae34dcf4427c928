"""Field estimation, control and probe design: arrays in, arrays out."""
