"""Optimisers of the discrete problem. They see matrices and state solves, and know no method.

Start with `system`, which states the problem, and `optimizer`, which runs the algorithms. Four words recur:

- The *reduced* cost is that in the controls alone, with the state eliminated. Its Hessian is the reduced Hessian.
- A *face* is the set of controls that keep given constraints active. On it, the problem has no inequalities.
- A *spring* is a large diagonal entry in a Hessian, which holds one value near a bound.
- A *price* is the factor of one unknown's absolute value in a cost with sparsity.
"""
