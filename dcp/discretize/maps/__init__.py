"""From a method's assembled system to the one that is solved: a chain of `UnknownMap`s, then any `NodalDirichlet`."""
