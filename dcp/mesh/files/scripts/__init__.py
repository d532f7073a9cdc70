"""Scripts that use Gmsh, VTK or h5py in a process of their own. `child.run_script` starts them by path."""
