// Hands every frame to the router.

#include "common.h"

SECTION("xdp")
int narrows(struct xdp_md *frame)
{
	return hand_to_router(frame);
}

SECTION("xdp.frags")
int narrows_jumbo(struct xdp_md *frame)
{
	return hand_to_router(frame);
}

char program_license[] SECTION("license") = "MIT OR Apache-2.0";
