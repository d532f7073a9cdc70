"""The algorithm `surrogate`: a cheap model of the reduced Hessian takes the bounds, and true gradients correct it."""
