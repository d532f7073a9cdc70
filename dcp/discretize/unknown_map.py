"""The linear map between a method's assembled matrices and the system that is solved."""

from dcp.assembly.assembler import Assembler
from dcp.binding.problem_data import ProblemData
from dcp.linalg.matrices import Mat
from dcp.parallel import Array


class UnknownMap:
    """The identity: the unknowns are the coefficients of the method's functions. Subclasses change that."""

    def operator(self, A: Mat) -> Mat:
        """Map the state's matrix."""
        return self.hessian(A)

    def coupling(self, B: Mat) -> Mat:
        """Map the controls' matrix."""
        return B

    def load(self, f: Array, data: ProblemData, assembler: Assembler) -> Array:
        """Map the right-hand side."""
        return self.gradient(f)

    def gradient(self, d: Array) -> Array:
        """Map a derivative of the cost."""
        return d

    def hessian(self, M: Mat) -> Mat:
        """Map a second derivative of the cost."""
        return M

    def expand(self, y: Array) -> Array:
        """Return the coefficients of the state's functions."""
        return y

    def expand_adjoint(self, z: Array) -> Array:
        """Return the coefficients of the adjoint's functions."""
        return self.expand(z)

    def reactions(self, y: Array, u: Array, f: Array) -> Array | None:
        """Return the residuals of the equations that the map has replaced, if any. `f` is the load before the map."""
        return None
