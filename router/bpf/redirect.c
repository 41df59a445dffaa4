// Hands every frame to the router's socket. A frame with no socket is counted and dropped: passing
// it to the kernel would let traffic slip past the bottleneck.
//
// The few kernel definitions are declared here, so that building needs no BPF headers.

#define SECTION(name) __attribute__((section(name), used))

enum { XDP_DROP = 1, XDP_REDIRECT = 4 };
enum { MAP_TYPE_ARRAY = 2, MAP_TYPE_XSKMAP = 17 };

struct xdp_md {
	unsigned int data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};

struct map_definition {
	unsigned int type, key_size, value_size, max_entries, flags;
};

static void *(*const map_lookup_elem)(void *map, const void *key) = (void *)1;
static long (*const redirect_map)(void *map, unsigned long key, unsigned long fallback) = (void *)51;

struct map_definition sockets SECTION("maps") = {MAP_TYPE_XSKMAP, 4, 4, 1, 0};
struct map_definition unserved SECTION("maps") = {MAP_TYPE_ARRAY, 4, 8, 1, 0};

SECTION("xdp")
int narrows(struct xdp_md *frame)
{
	int action = redirect_map(&sockets, frame->rx_queue_index, XDP_DROP);
	if (action != XDP_REDIRECT) {
		unsigned int first = 0;
		unsigned long long *count = map_lookup_elem(&unserved, &first);
		if (count)
			__sync_fetch_and_add(count, 1);
	}
	return action;
}

char program_license[] SECTION("license") = "MIT OR Apache-2.0";
