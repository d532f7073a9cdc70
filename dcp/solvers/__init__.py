"""Optimisers of the discrete problem. They see matrices and state solves, and know no method."""
