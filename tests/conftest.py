import signal

from dcp.runtime import limit_threads, load_dolfinx

limit_threads()
load_dolfinx()
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and so would its children
