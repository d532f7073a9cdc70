"""What makes a state equation nonlinear: added terms, and data that depend on the state.

Start with `node_terms`, which joins the two for the solvers.
"""
