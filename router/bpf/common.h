// What both programs share. The few kernel definitions are declared here, so that building needs no
// BPF headers. `program.rs` mirrors `struct counters`.

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

enum { MOST_PORTS = 32, MOST_QUEUES = 1024 };
enum { XDP_DROP = 1, XDP_PASS = 2, XDP_REDIRECT = 4 };
enum { MAP_TYPE_ARRAY = 2, MAP_TYPE_XSKMAP = 17 };
enum bypass { UNRESOLVED, TOO_BIG, OPTIONS, BYPASS_REASONS };

struct xdp_md {
	u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};

struct map_definition {
	u32 type, key_size, value_size, max_entries, flags;
};

struct counters {
	// Frames that had no socket, and one more than the queue that the last came on.
	u64 unserved, queues_seen;
	// Frames left to the kernel. Only its changes matter, so processors may lose each other's counts.
	u64 passed;
	// By egress port.
	u64 bypassed[MOST_PORTS][BYPASS_REASONS];
};

static void *(*const map_lookup_elem)(void *map, const void *key) = (void *)1;
static long (*const redirect_map)(void *map, unsigned long key, unsigned long fallback) = (void *)51;

struct map_definition sockets SECTION("maps") = {MAP_TYPE_XSKMAP, 4, 4, MOST_QUEUES, 0};
struct map_definition counters SECTION("maps") = {MAP_TYPE_ARRAY, 4, sizeof(struct counters), 1, 0};

INLINE void *only_value(void *map)
{
	u32 first = 0;
	return map_lookup_elem(map, &first);
}

// A frame with no socket is counted and dropped: the kernel would take it past the bottleneck.
INLINE int hand_to_router(struct xdp_md *frame)
{
	u32 queue = frame->rx_queue_index;
	int action = redirect_map(&sockets, queue, XDP_DROP);
	if (action == XDP_REDIRECT)
		return action;
	struct counters *counts = only_value(&counters);
	if (counts) {
		__sync_fetch_and_add(&counts->unserved, 1);
		counts->queues_seen = queue + 1;
	}
	return action;
}
