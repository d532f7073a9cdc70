"""XDMF files: which grid is the mesh, and which grids put its cells and facets in groups."""

import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dcp.mesh.files.building.tags import with_tags
from dcp.mesh.files.common.cell_arrays import GROUP_ARRAYS, group_array, group_numbers
from dcp.mesh.files.common.parsing import is_whole, whole
from dcp.mesh.files.common.text import read_xml
from dcp.mesh.files.contents import Contents, ElementBlock, Reals
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.kinds import Kind
from dcp.mesh.files.xdmf.cells import check_cell_count, split_cells, topology_kind
from dcp.mesh.files.xdmf.data import hdf5_location, read_items

SUFFIXES = (".xdmf", ".xmf")
_GRID_NAME = re.compile(r"""Grid\[@Name=["'](.*?)["']\]""")


@dataclass(frozen=True)
class Grid:
    """A <Grid> of the file. Its `cells`, `points` and `tags` are <DataItem>s, whose values are read later."""

    name: str
    kind: Kind | None
    """None for a mixed topology."""
    topology: Element
    cells: Element
    first_node: int
    """The number by which the cells name the first point."""
    points: Element | None
    """None for a grid of tags, which borrows the points of another."""
    width: int
    """The number of coordinates of a point."""
    lender: str | None
    """The name of the grid whose points it borrows, where the file gives it."""
    tags: tuple[str, Element] | None
    """The name and the item of the array that holds its groups."""


def read_xdmf(path: Path, *, as_tags: bool = False) -> Contents:
    """Return the mesh with its tags. A file read `as_tags` need have no points."""
    grids = grids_in(path)
    if all(grid.points is None for grid in grids) and not as_tags:
        raise Fault("it holds tags but no points. Name the mesh's own file, and give this one as mesh.tags.")
    items = [item for grid in grids for item in (grid.cells, grid.points, grid.tags[1] if grid.tags else None)]
    values = read_items(path, [item for item in items if item is not None])
    parts = {grid: _contents(grid, values) for grid in grids}
    dimensions = {grid: max((block.kind.dimension for block in parts[grid].blocks), default=0) for grid in grids}
    mesh, *tag_grids = grids_to_use(dimensions)
    contents = parts[mesh]
    for grid in tag_grids:
        contents = with_tags(contents, parts[grid])
    return contents


def grids_to_use(dimensions: dict[Grid, int]) -> list[Grid]:
    """Return the grid that is the mesh, and then those with tags for it, given the dimension of each one's cells."""
    with_points = [grid for grid in dimensions if grid.points is not None]
    mesh = max(with_points or dimensions, key=lambda grid: dimensions[grid])
    others = [grid for grid in dimensions if grid is not mesh]
    untagged = [grid for grid in others if grid.points is not None and not grid.tags]
    rivals = [grid.name for grid in untagged if dimensions[grid] == dimensions[mesh]]
    if rivals:
        raise Fault(f"it holds several meshes: {', '.join([mesh.name, *rivals])}. Save the one you mean by itself.")
    foreign = {grid.name for grid in with_points} - {mesh.name}
    return [mesh, *(grid for grid in others if grid.tags and grid.lender not in foreign)]


def xdmf_files(path: Path) -> list[Path]:
    """Return the file and the HDF5 files that it names."""
    locations = (hdf5_location(path, item) for item in _root(path).iter("DataItem"))
    return [path, *dict.fromkeys(location[0] for location in locations if location and location[0].is_file())]


def _root(path: Path) -> Element:
    return read_xml(path)


def grids_in(path: Path) -> list[Grid]:
    """Return the grids that have cells. A time series is passed over, unless its first step is the only mesh."""
    root = _root(path)
    elements = root.findall("Domain/Grid[Topology]")
    if not elements:
        elements = root.findall("Domain/Grid[@CollectionType='Temporal']/Grid[Topology]")[:1]
    if not elements and root.find("Domain/Grid//Grid[Topology]") is not None:
        raise Fault("its cells are in a collection of grids, which dcp does not join. Save the mesh as one grid.")
    if not elements:
        raise Fault("it holds no XDMF grid with cells. Write the mesh with DOLFINx's write_mesh, or with meshio.")
    return [_grid(path, element) for element in elements]


def _grid(path: Path, element: Element) -> Grid:
    name, topology = element.get("Name", "unnamed"), element.findall("Topology")[0]
    kind, cells = topology_kind(topology), topology.find("DataItem")
    if cells is None:
        raise Fault(f'the Topology of grid "{name}" has no DataItem, and dcp follows no reference. Add one.')
    first_node = topology.get("BaseOffset", "0").strip()
    if not re.fullmatch(r"-?\d{1,15}", first_node):
        raise Fault(f'the BaseOffset of grid "{name}" is no integer. Give the number of the first point.')
    points, layout = None, "XYZ"
    for geometry in element.findall("Geometry[DataItem]"):
        points, layout = geometry.find("DataItem"), geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    layout = layout.upper()
    if layout not in ("X", "XY", "XYZ"):
        raise Fault(f"its geometry is of type {layout}. Save it with type XY or XYZ, as DOLFINx and meshio do.")
    shape = [] if points is None else points.get("Dimensions", "").split()
    if len(shape) == 2 and shape[1] in ("2", "3") and int(shape[1]) != len(layout):
        raise Fault(f"its geometry is of type {layout}, but has {shape[1]} coordinates a point. Correct GeometryType.")
    references = (child.get("xpointer", "") + (child.text or "") for child in element if child.tag != "Topology")
    lender = _GRID_NAME.search(" ".join(references))

    arrays = {}
    for attribute in element.findall("Attribute[@Center='Cell']"):
        key, item = attribute.get("Name", ""), attribute.find("DataItem")
        if item is not None and attribute.get("AttributeType", "Scalar") == "Scalar":
            number_type = item.get("NumberType") or item.get("DataType")  # DOLFINx states none for its tags
            is_vector = item.get("Dimensions", "").split()[1:] not in ([], ["1"])
            if key in GROUP_ARRAYS or (number_type != "Float" and not is_vector):
                arrays[key] = item
    chosen = group_array(path, arrays)
    tags = None if chosen is None else (chosen, arrays[chosen])
    return Grid(name, kind, topology, cells, int(first_node), points, len(layout), lender[1] if lender else None, tags)


def is_field(name: str, item: Element, values: Reals) -> bool:
    """Return whether a cell array that states no type has fractions, and so holds a field and no groups."""
    states_type = "NumberType" in item.attrib or "DataType" in item.attrib
    return name not in GROUP_ARRAYS and not states_type and not (is_whole(values) | (values > 2**53)).all()


def _contents(grid: Grid, values: dict[Element, Reals]) -> Contents:
    """Return one grid's points and cells, given the values of all items."""
    coordinates = np.empty(0) if grid.points is None else values[grid.points]
    if len(coordinates) % grid.width:
        raise damaged(f'the coordinates of grid "{grid.name}" do not make whole points')
    parts = list(split_cells(grid.kind, whole(values[grid.cells], "a Topology")))
    ends = np.cumsum([0, *(len(nodes) for _, nodes in parts)])
    numbers = np.empty((ends[-1], 0), dtype=np.int64)
    if grid.kind is not None:  # in a mixed topology, writers differ in what they count
        check_cell_count(grid.topology, int(ends[-1]))
    if grid.tags and not is_field(*grid.tags, values[grid.tags[1]]):
        numbers = group_numbers(grid.tags[0], values[grid.tags[1]])
        if len(numbers) != ends[-1]:
            raise Fault(f'grid "{grid.name}" has {ends[-1]} cells, but {len(numbers)} tags. Give each cell one.')
    blocks = [
        ElementBlock(kind, nodes - grid.first_node, numbers[ends[i] : ends[i + 1]])
        for i, (kind, nodes) in enumerate(parts)
    ]
    return Contents(coordinates.reshape(-1, grid.width), blocks)
