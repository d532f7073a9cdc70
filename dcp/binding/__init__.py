"""A problem's regions and data as UFL on one mesh, and whether they are well posed."""
