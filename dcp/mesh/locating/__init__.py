"""Locating points in cells: a search proposes cells for each point, and the inverse of each cell's map decides.

`newton` is the one iteration that inverts the maps. `inverse_maps` applies it to a DOLFINx mesh, and
`dcp.results.reference_cell` to VTK's cells. `holding` says which cells hold a point on their common side.

The candidates come from one of three places:

- `point_tree` sends cells down a tree of the points. It needs only arrays, so it serves stored grids. It can also test
  the cells' own sides, which the checks of a mesh need for thin cells (`point_search`).
- DOLFINx's tree of the cells serves sensors, which go through it in batches to bound the memory
  (`dcp.assembly.points`).
- A refined cell's parent is one of a few known cells, so `dcp.mesh.refinement.nesting` needs no search in space.

A measured field in a .vtu file may have any of VTK's cell types, mixed. VTK locates points in those itself.
"""
