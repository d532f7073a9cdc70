"""Which of Nastran's cards dcp reads, and which it knows to leave the mesh alone. It refuses all others."""

from typing import NamedTuple


class ElementCard(NamedTuple):
    """Where a card has its nodes. They follow the element's number and its property, the corners first."""

    shape: str
    node_fields: int
    """The number of fields for nodes. Those after the corners may be blank."""
    has_property: bool = True


AXISYMMETRIC = {
    "CTRAX3": ElementCard("triangle", 3),
    **dict.fromkeys(["CTRAX6", "CTRIAX"], ElementCard("triangle", 6)),
    "CQUADX4": ElementCard("quadrilateral", 4),
    "CQUADX8": ElementCard("quadrilateral", 8),
    "CQUADX": ElementCard("quadrilateral", 9),
}
ELEMENTS = {
    **AXISYMMETRIC,
    **dict.fromkeys(["CBAR", "CBEAM", "CROD", "CTUBE"], ElementCard("interval", 2)),
    "CONROD": ElementCard("interval", 2, has_property=False),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"], ElementCard("triangle", 3)),
    **dict.fromkeys(["CTRIA6", "CPLSTN6", "CPLSTS6"], ElementCard("triangle", 6)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"], ElementCard("quadrilateral", 4)),
    **dict.fromkeys(["CQUAD8", "CPLSTN8", "CPLSTS8"], ElementCard("quadrilateral", 8)),
    **dict.fromkeys(["CQUAD", "CQUAD9"], ElementCard("quadrilateral", 9)),
    "CTETRA": ElementCard("tetrahedron", 10),
    "CHEXA": ElementCard("hexahedron", 27),  # Nastran has 20 nodes at most, but Gmsh writes 27 too
}
OTHER_SHAPES = {"CPENTA": "prisms", "CPYRAM": "pyramids", "CPYRA": "pyramids"}
DEFAULTS = {"GRID": "GRDSET", "CBAR": "BAROR", "CBEAM": "BEAMOR"}
"""The cards that fill the second field of others where it is blank: a node's coordinate system, or a property."""
READ = {"GRID", *ELEMENTS, *DEFAULTS.values()}

_RIGID = "RBAR RBE RJOINT RROD RSPLINE RSSCON RTRPLT MPC"
_CONNECTORS = "CBUSH CDAMP CELAS CFAST CGAP CSEAM CVISC CWELD GENEL"
_CONTACTS = "BCONECT BCTABL BCTSET BGSET CONTACT TIE"
COUPLINGS = tuple(f"{_RIGID} {_CONNECTORS} {_CONTACTS}".split())
"""How the names of cards begin that join nodes without being cells. dcp ignores them, with a warning."""

_PROPERTIES = """
    PAABSF PACABS PACBAR PAXI PAXSYMH PBAR PBCOMP PBEAM PBEND PBMSECT PBRSECT PBUSH PCOMP PCONEAX PCONT PCONV PDAMP
    PELAS PFAST PGAP PGASK PHBDY PLCOMP PLPLANE PLSOLID PMASS PMIC PPLANE PROD PSEAM PSHEAR PSHELL PSHLN PSLDN PSOLID
    PTUBE PVISC PWELD
"""
PROPERTIES = tuple(_PROPERTIES.split())
"""How the names of the cards begin that define properties."""

_MATERIALS_AND_MASSES = "CMASS CONM1 CONM2 CREEP MAT NSM PLY STACK TAB"
_LOADS = """
    ACCEL ACPLNW ACSRCE BOLT CLOAD DAREA DEFORM DELAY DLOAD DPHASE FORCE GRAV GUST LOAD LSEQ MOMENT NOLIN PLOAD RAND
    RFORCE RLOAD SLOAD TIC TLOAD
"""
_HEAT = "BDYOR CHBDY CONV QBDY QHBDY QVECT QVOL RAD TEMP VIEW"
_CONSTRAINTS = "ASET BNDFIX BNDFREE BSET CSET CYAX CYJOIN CYSYM OMIT QSET SPC SUPORT USET"
_CONTACT_DATA = "BCBODY BCONP BCONPRG BCPARA BCPROP BCRPARA BCTADD BCTPAR BFRIC BGADD BGPARM BLSEG BSURF SURF"
_SOLUTIONS = """
    ACMODL CBARAO CORD DMI DTI DYNRED ECHO EIG EPOINT FREQ GROUP HM ITER MDLPRM MODTRAK MON NLADAPT NLCNTL NLOUT NLPARM
    NLPCI NLSTEP NXSTRAT PANEL PARAM PLOTEL POINT ROTOR SEQGP SET SNORM SPOINT SWLDPRM TF TSTEP
"""
_AEROELASTICITY = "AE CAERO CSSCHD DIVERG FLFACT FLUTTER MKAERO PAERO SPLINE TRIM UXVEC"
_OPTIMISATION = "DCON DDVAL DEQATN DESVAR DLINK DOPTPRM DRESP DSCREEN DSHAPE DSIZE DTABLE DTPG DTPL DV TOPVAR"
_OTHERS = [
    _MATERIALS_AND_MASSES,
    _LOADS,
    _HEAT,
    _CONSTRAINTS,
    _CONTACT_DATA,
    _SOLUTIONS,
    _AEROELASTICITY,
    _OPTIMISATION,
]
HARMLESS = (*PROPERTIES, *" ".join(_OTHERS).split())
"""How the names of cards begin that define no node and no cell."""
