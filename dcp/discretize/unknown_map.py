"""The linear maps between a method's assembled matrices and the system that is solved."""

from dcp.assembly.assembler import Assembler
from dcp.binding.problem_data import Data
from dcp.parallel import Array
from dcp.linalg.matrices import Mat


class Unknowns:
    """The identity: the unknowns are the coefficients of the method's functions."""

    def operator(self, A: Mat) -> Mat:
        return self.hessian(A)

    def coupling(self, B: Mat) -> Mat:
        return B

    def load(self, f: Array, data: Data, assembler: Assembler) -> Array:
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
        return self.expand(z)
