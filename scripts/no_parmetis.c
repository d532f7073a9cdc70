/* Stands in for libparmetis.so, whose licence allows neither commercial use nor redistribution.
 *
 * conda-forge's DOLFINx, PETSc and MUMPS are linked with that library, though they work without it. This one is linked
 * with PT-Scotch's own implementation of ParMETIS's interface, which partitions and orders graphs. The three functions
 * that PT-Scotch lacks are reached only through options that name ParMETIS, and report METIS_ERROR.
 */
#include <stdio.h>

static int refuse(void)
{
    fputs("This installation has no ParMETIS. Choose PT-Scotch in its place.\n", stderr);
    return -4;
}

int ParMETIS_V32_NodeND(void) { return refuse(); }
int ParMETIS_V3_AdaptiveRepart(void) { return refuse(); }
int ParMETIS_V3_RefineKway(void) { return refuse(); }
