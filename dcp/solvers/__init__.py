"""The optimisers of a `Model`. They see operators and state solves, and know no mesh, no method and no time.

Start with `optimizer`. It hands a linear-quadratic model to the fast solvers in `quadratic`, and any other to the loop
in `sqp`, whose steps are linear-quadratic problems. Two words recur:

- The *reduced* cost is that in the controls alone, with the state eliminated. Its Hessian is the reduced Hessian.
- A *face* is the set of controls that keep given constraints active. On it, the problem has no inequalities.
"""
