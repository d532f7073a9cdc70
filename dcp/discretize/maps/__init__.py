"""The linear maps between a method's coefficients and the unknowns that are solved for."""
