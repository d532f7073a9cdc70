"""Opening a result folder. It needs neither DOLFINx nor MPI."""

from dcp.results.result import load_result

__all__ = ["load_result"]
