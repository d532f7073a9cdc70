"""A cheap model of the reduced Hessian in time: the Galerkin projection of the state equation onto a small basis."""
