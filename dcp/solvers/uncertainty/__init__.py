"""How sure the optimal controls are: their covariance (JᵀJ + R)⁻¹, as standard errors. Start with `covariance`."""
