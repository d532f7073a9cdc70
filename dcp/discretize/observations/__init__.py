"""The kinds of observation, a file each, and the sum of their costs.

`dcp.binding.observation` says what a kind must answer. A further `measure` is a file of that name here, and that name
in `ObservationTable.measure`.
"""
