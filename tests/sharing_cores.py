"""For tests with more ranks than cores."""

import os
from unittest import mock

from support import on_ranks

_SLEEP_WHILE_WAITING = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
    "MPIR_CVAR_DEVICE_COLLECTIVES": "none",
}


def on_many_ranks(ranks, function, *arguments):
    """Do what `on_ranks` does. MPICH's ranks sleep while they wait, and so leave the cores to those that work."""
    with mock.patch.dict(os.environ, _SLEEP_WHILE_WAITING):
        return on_ranks(ranks, function, *arguments)
