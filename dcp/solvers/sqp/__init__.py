"""Sequential quadratic programming (SQP), for a model with a nonlinear state equation or further terms in its cost."""
