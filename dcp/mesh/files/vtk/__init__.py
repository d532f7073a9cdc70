"""VTK's .vtu, .pvtu and legacy .vtk files."""
