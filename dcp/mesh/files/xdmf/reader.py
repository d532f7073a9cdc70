"""XDMF files: which grid is the mesh, and which grids put its cells and facets in groups."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from dcp.mesh.files.building.tags import with_tags
from dcp.mesh.files.common.cell_arrays import GROUP_ARRAYS, group_array, group_numbers
from dcp.mesh.files.common.parsing import LARGEST_INTEGER, as_integers, is_whole
from dcp.mesh.files.common.text import read_xml
from dcp.mesh.files.contents import Contents, ElementBlock, Reals, highest_dimension
from dcp.mesh.files.faults import Fault, damaged
from dcp.mesh.files.kinds import Kind
from dcp.mesh.files.xdmf.cells import check_cell_count, split_cells, topology_kind
from dcp.mesh.files.xdmf.data import hdf5_location, read_items

SUFFIXES = (".xdmf", ".xmf")
_GRID_NAME = re.compile(r"""Grid\[@Name=["'](.*?)["']\]""")


class TagArray(NamedTuple):
    """The cell array that holds a grid's groups."""

    name: str
    item: Element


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
    tags: TagArray | None

    @property
    def items(self) -> list[Element]:
        """The <DataItem>s of its cells, and of its points and its tags where it has them."""
        items = [self.cells]
        if self.points is not None:
            items.append(self.points)
        if self.tags is not None:
            items.append(self.tags.item)
        return items


def read_xdmf(path: Path, *, as_tags: bool = False) -> Contents:
    """Return the mesh in an XDMF file, with the tags of its other grids.

    Args:
        as_tags: Whether the file only adds tags to another file's mesh. It then need have no points.
    """
    grids = grids_in(path)
    if all(grid.points is None for grid in grids) and not as_tags:
        raise Fault("it holds tags but no points. Name the mesh's own file, and give this one as mesh.tags.")
    values = read_items(path, [item for grid in grids for item in grid.items])
    parts = {grid: _contents(grid, values) for grid in grids}
    dimensions = {grid: highest_dimension(parts[grid].blocks) for grid in grids}
    mesh, *tag_grids = grids_to_use(dimensions)
    contents = parts[mesh]
    for grid in tag_grids:
        contents = with_tags(contents, parts[grid])
    return contents


def grids_to_use(dimensions: dict[Grid, int]) -> list[Grid]:
    """Return the grid that is the mesh, and then those with tags for it, given the dimension of each one's cells."""
    with_points = [grid for grid in dimensions if grid.points is not None]
    candidates = with_points if with_points else list(dimensions)
    mesh = max(candidates, key=lambda grid: dimensions[grid])
    others = [grid for grid in dimensions if grid is not mesh]
    untagged = [grid for grid in others if grid.points is not None and not grid.tags]
    rivals = [grid.name for grid in untagged if dimensions[grid] == dimensions[mesh]]
    if rivals:
        raise Fault(f"it holds several meshes: {', '.join([mesh.name, *rivals])}. Save the one you mean by itself.")
    foreign = {grid.name for grid in with_points} - {mesh.name}
    return [mesh, *(grid for grid in others if grid.tags and grid.lender not in foreign)]


def xdmf_files(path: Path) -> list[Path]:
    """Return the file and the HDF5 files that it names."""
    locations = (hdf5_location(path, item) for item in read_xml(path).iter("DataItem"))
    files = [file for file, _ in filter(None, locations) if file.is_file()]
    return [path, *dict.fromkeys(files)]


def grids_in(path: Path) -> list[Grid]:
    """Return the grids that have cells. A time series is passed over, unless its first step is the only mesh."""
    root = read_xml(path)
    elements = root.findall("Domain/Grid[Topology]")
    if not elements:
        elements = root.findall("Domain/Grid[@CollectionType='Temporal']/Grid[Topology]")[:1]
    if not elements and root.find("Domain/Grid//Grid[Topology]") is not None:
        raise Fault("its cells are in a collection of grids, which dcp does not join. Save the mesh as one grid.")
    if not elements:
        raise Fault("it holds no XDMF grid with cells. Write the mesh with DOLFINx's write_mesh, or with meshio.")
    return [_grid(path, element) for element in elements]


def _grid(path: Path, element: Element) -> Grid:
    """Return what a <Grid> of the file `path` says, without reading its data."""
    name = element.get("Name", "unnamed")
    topology = element.findall("Topology")[0]
    kind = topology_kind(topology)
    cells = topology.find("DataItem")
    if cells is None:
        raise Fault(f'the Topology of grid "{name}" has no DataItem, and dcp follows no reference. Add one.')
    first_node = topology.get("BaseOffset", "0").strip()
    if not re.fullmatch(r"-?\d{1,15}", first_node):
        raise Fault(f'the BaseOffset of grid "{name}" is no integer. Give the number of the first point.')
    points, width = _geometry(element)
    return Grid(name, kind, topology, cells, int(first_node), points, width, _lender(element), _tags(path, element))


def _geometry(grid: Element) -> tuple[Element | None, int]:
    """Return the item with a <Grid>'s own points, or None, and the number of coordinates of a point."""
    points = None
    layout = "XYZ"
    for geometry in grid.findall("Geometry[DataItem]"):
        points = geometry.find("DataItem")
        layout = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if layout not in ("X", "XY", "XYZ"):
        raise Fault(f"its geometry is of type {layout}. Save it with type XY or XYZ, as DOLFINx and meshio do.")
    shape = [] if points is None else points.get("Dimensions", "").split()
    if len(shape) == 2 and shape[1] in ("2", "3") and int(shape[1]) != len(layout):
        raise Fault(f"its geometry is of type {layout}, but has {shape[1]} coordinates a point. Correct GeometryType.")
    return points, len(layout)


def _lender(grid: Element) -> str | None:
    """Return the name of the grid whose points a <Grid> refers to, or None."""
    references = [child.get("xpointer", "") + (child.text or "") for child in grid if child.tag != "Topology"]
    match = _GRID_NAME.search(" ".join(references))
    return match[1] if match else None


def _tags(path: Path, grid: Element) -> TagArray | None:
    """Return the cell array that holds a <Grid>'s groups, or None. A warning names `path`."""
    arrays = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        name = attribute.get("Name", "")
        item = attribute.find("DataItem")
        if item is None or attribute.get("AttributeType", "Scalar") != "Scalar":
            continue
        number_type = item.get("NumberType") or item.get("DataType")  # DOLFINx states none for its tags
        is_vector = item.get("Dimensions", "").split()[1:] not in ([], ["1"])
        if name in GROUP_ARRAYS or (number_type != "Float" and not is_vector):
            arrays[name] = item
    chosen = group_array(path, arrays)
    if chosen is None:
        return None
    return TagArray(chosen, arrays[chosen])


def is_field(array: TagArray, values: Reals) -> bool:
    """Return whether a cell array that states no type has fractions, and so holds a field and no groups."""
    states_type = "NumberType" in array.item.attrib or "DataType" in array.item.attrib
    if array.name in GROUP_ARRAYS or states_type:
        return False
    return not (is_whole(values) | (values > LARGEST_INTEGER)).all()


def _contents(grid: Grid, values: dict[Element, Reals]) -> Contents:
    """Return one grid's points and cells, given the values of all items."""
    coordinates = np.empty(0) if grid.points is None else values[grid.points]
    if len(coordinates) % grid.width:
        raise damaged(f'the coordinates of grid "{grid.name}" do not make whole points')
    parts = list(split_cells(grid.kind, as_integers(values[grid.cells], "a Topology")))
    ends = np.cumsum([0, *(len(nodes) for _, nodes in parts)])
    numbers = np.empty((ends[-1], 0), dtype=np.int64)
    if grid.kind is not None:  # in a mixed topology, writers differ in what they count
        check_cell_count(grid.topology, int(ends[-1]))
    if grid.tags and not is_field(grid.tags, values[grid.tags.item]):
        numbers = group_numbers(grid.tags.name, values[grid.tags.item])
        if len(numbers) != ends[-1]:
            raise Fault(f'grid "{grid.name}" has {ends[-1]} cells, but {len(numbers)} tags. Give each cell one.')
    blocks = [
        ElementBlock(kind, nodes - grid.first_node, numbers[ends[i] : ends[i + 1]])
        for i, (kind, nodes) in enumerate(parts)
    ]
    return Contents(coordinates.reshape(-1, grid.width), blocks)
