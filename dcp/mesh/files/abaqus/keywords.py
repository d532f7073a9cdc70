"""Which keywords of Abaqus and CalculiX dcp reads, passes over or refuses, and what their abbreviations stand for.

Both programs ignore blanks and case in a keyword line, so all names here are in capitals and without blanks.
"""

from collections.abc import Iterable

from dcp.mesh.files.faults import Fault, quoted

_SET_PARAMETERS = "ELSET GENERATE INPUT INSTANCE INTERNAL UNSORTED"
_CONTACT_PARAMETERS = "FILLETRADIUS MAXRATIO NOOFFSET NOTHICK PROPERTY SCALETHICK TRIM"
"""Parameters of *SURFACE that matter only in an analysis."""
READ = {
    "NODE": "INPUT NSET SYSTEM",
    "ELEMENT": "ELSET INPUT TYPE",
    "NSET": f"NSET {_SET_PARAMETERS}",
    "ELSET": _SET_PARAMETERS,
    "SURFACE": f"COMBINE INPUT INTERNAL NAME TYPE {_CONTACT_PARAMETERS}",
    "PART": "NAME",
    "ASSEMBLY": "NAME",
    "INSTANCE": "NAME PART",
    "ENDPART": "",
    "ENDASSEMBLY": "",
    "ENDINSTANCE": "",
}
"""The keywords that define the mesh and its groups, each with the parameters that dcp understands."""
GENERATING = {
    "ADJUST",
    "ELCOPY",
    "ELGEN",
    "IMPERFECTION",
    "IMPORT",
    "NCOPY",
    "NFILL",
    "NGEN",
    "NMAP",
    "PARAMETERSHAPEVARIATION",
    "SYMMETRICMODELGENERATION",
    "SYSTEM",
}
"""Keywords that make or move nodes or elements, which dcp refuses."""
COUPLING = {"TIE", "EQUATION", "MPC", "CONTACTPAIR", "CONTACT", "EMBEDDEDELEMENT", "SHELLTOSOLIDCOUPLING", "FASTENER"}
"""Keywords that join parts which share no nodes. dcp ignores them, with a warning."""
_WATCHED = {*READ, *GENERATING, *COUPLING, "INCLUDE", "STEP", "ENDSTEP", "MODELCHANGE"}

_JOB = """
    CONSTRAINT CONTROLS DESIGN DIAGNOSTICS DSACONTROLS FILEFORMAT FILTER HEADING IMPORTCONTROLS PARAMETER
    PHYSICALCONSTANTS PREPRINT RESTART SUBMODEL TIMEPOINTS UNITSYSTEM VALUESATINFINITY
"""
_SECTIONS = """
    AXIAL BEAM CENTROID COHESIVE CONNECTOR DASHPOT DISCRETESECTION DISTRIBUTION ELEMENTPROPERTIES EULERIANSECTION FRAME
    GASKET HEATCAP HOURGLASS JOINT M1 M2 MASS MATRIX MEMBRANESECTION NODALTHICKNESS NONSTRUCTURALMASS NORMAL ORIENTATION
    PRE-TENSION REBAR RELEASE RIGID ROTARYINERTIA SECTION SHELLGENERALSECTION SHELLSECTION SOLIDSECTION SPRING
    SURFACESECTION TORQUE TRANSFORM TRANSVERSESHEAR UEL USER
"""
_MATERIALS = """
    ACOUSTIC ANISOTROPIC ANNEAL BIAXIAL BRITTLE CAP CASTIRON CHARACTERISTICLENGTH CLAY COMBINEDTESTDATA CONCRETE
    CONDUCTIVITY CREEP CRUSH CURE CYCLED CYCLIC DAMAGE DAMPING DEFORMATIONPLASTICITY DENSITY DEPVAR DETONATIONPOINT
    DIELECTRIC DIFFUSIVITY DRUCKERPRAGER ELASTIC ELECTRICAL EOS EXPANSION FABRIC FAIL FLUID GASSPECIFICHEAT GEL
    HEATGENERATION HYPER HYPOELASTIC HYSTERESIS INELASTICHEATFRACTION JOULEHEATFRACTION KAPPA LATENTHEAT LOADINGDATA
    LOWDENSITYFOAM MAGNETIC MATERIAL MOHRCOULOMB MOISTURESWELLING MOLECULARWEIGHT MULLINSEFFECT NOCOMPRESSION NONLINEAR
    NOTENSION ORNL PERMANENTMAGNETIZATION PERMEABILITY PIEZO PLANARTESTDATA PLASTIC POROUS POTENTIAL RATEDEPENDENT
    RATIOS REACTIONRATE SHEAR SIMPLESHEARTESTDATA SOFTROCK SOLUBILITY SORPTION SPECIFIC SUPERELASTIC SWELLING TENSILE
    TENSION THERMALEXPANSION TRIAXIALTESTDATA TRS UNIAXIAL UNLOADINGDATA VISCO VOIDNUCLEATION VOLUMETRIC
"""
_INTERACTIONS = """
    CAVITY CHANGE CLEARANCE CONTACT COUPLING DISTRIBUTING EMISSIVITY ENRICHMENT EQUATIONF FASTENERPROPERTY
    FOUNDATION FRACTURECRITERION FRICTION GAP IMPEDANCE INCIDENTWAVE INTERFACE KINEMATIC NETWORKMPC SLIDELINE
    SURFACEBEHAVIOR SURFACEINTERACTION SURFACEPROPERTY SURFACESMOOTHING
"""
_LOADS_AND_OUTPUT = """
    ADAPTIVEMESH AMPLITUDE AQUA BASELINECORRECTION BOUNDARY CFILM CFLUX CLOAD CRADIATE DFLUX DLOAD DSFLUX DSLOAD
    ELEMENTOUTPUT ELFILE ELPRINT EVENTSERIES FIELD FILM INITIAL INTEGRATEDOUTPUT NODEFILE NODEOUTPUT NODEPRINT OUTPUT
    PROPERTYTABLE PSD-DEFINITION RADIAT SFILM SPECTRUM SRADIATE TABLECOLLECTION TEMPERATURE WAVE WIND
"""
_PROCEDURES = "BUCKLE COUPLED DYNAMIC FREQUENCY HEATTRANSFER MODAL NOANALYSIS STATIC STEADYSTATE UNCOUPLED"
_HARMLESS = tuple(" ".join([_JOB, _SECTIONS, _MATERIALS, _INTERACTIONS, _LOADS_AND_OUTPUT, _PROCEDURES]).split())
"""How the keywords begin that change neither the mesh nor a group."""


def full_keyword(written: str, *, in_step: bool) -> str | None:
    """Return the keyword that `written` stands for, or None if dcp may pass over it. Refuse one that is unknown.

    Args:
        written: The keyword as the file has it, without its star. It may be abbreviated.
        in_step: Whether it stands between *STEP and *END STEP. A step describes an analysis of the finished mesh, so
            an unknown keyword does no harm there.
    """
    name = "".join(written.upper().split())
    if name in _WATCHED:
        return name
    if name.startswith(_HARMLESS):
        return None
    candidates = _completions(name, [*_WATCHED, *_HARMLESS])
    if candidates and _WATCHED.isdisjoint(candidates):
        return None
    if candidates and all(other.startswith(candidates[0]) for other in candidates):
        return candidates[0]  # *ELEM is *ELEMENT, as it does not reach the second word of *ELEMENT OUTPUT
    if in_step:
        return None
    shown = quoted(f"*{written.strip()}")
    if candidates and name:
        raise Fault(f"its keyword {shown} may stand for *{' or *'.join(candidates[:3])}. Write it out.")
    raise Fault(
        f"dcp does not know its keyword {shown}, and cannot tell whether that changes the mesh or a set. "
        "If it does not, delete the keyword and its data lines."
    )


def full_parameter(keyword: str, written: str) -> str:
    """Return the full name of a keyword's parameter. Refuse one that is unknown or ambiguous.

    Args:
        keyword: One of `READ`, without its asterisk.
        written: As in the file: in any case, perhaps with spaces, and perhaps only the start of the name.
    """
    name = "".join(written.upper().split())
    candidates = _completions(name, READ[keyword].split())
    shown = quoted(written)
    if len(candidates) > 1:
        raise Fault(f"the parameter {shown} of a *{keyword} may stand for {' or '.join(candidates)}. Write it out.")
    if not candidates:
        raise Fault(
            f"dcp does not read the parameter {shown} of a *{keyword}, which may change the mesh or a set. "
            "If it does not, delete it."
        )
    return candidates[0]


def _completions(start: str, names: Iterable[str]) -> list[str]:
    """Return the names that begin with `start`, in alphabetical order."""
    return sorted({name for name in names if name.startswith(start)})
