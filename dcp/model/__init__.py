"""The discrete control problem, as the optimisers see it: a state equation, a cost and constraints."""
