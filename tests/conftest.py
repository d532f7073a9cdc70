from dcp.runtime import limit_threads, load_dolfinx

limit_threads()
load_dolfinx()
