"""Pictures of one field: as a curve in 1D or along a boundary, and rendered by PyVista in 2D and 3D."""
