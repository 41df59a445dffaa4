// Asks the kernel's own tables where a packet goes. One that simply leaves by a port gets its TTL and
// MACs rewritten, and goes to the router. Everything else goes to the kernel untouched, which delivers
// it, forwards it, or answers with an ICMP error.
//
// Not every driver has room for metadata, so the egress port's number travels in place of the
// EtherType. The worker restores that from the IP version.

#include "common.h"

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define WIRE16(value) __builtin_bswap16(value)
#define WIRE32(value) __builtin_bswap32(value)
#else
#define WIRE16(value) (value)
#define WIRE32(value) (value)
#endif

enum { MEMOS = 1 << 16 };
enum { AF_INET = 2, AF_INET6 = 10 };
enum { HOP_BY_HOP = 0, TCP = 6, UDP = 17 };
enum { FIB_SUCCESS = 0, FIB_NO_NEIGHBOUR = 7, FIB_TOO_BIG = 8 };

struct ethernet {
	u16 destination[3], source[3], type;
};

struct ipv4 {
	u8 version_and_length, tos;
	u16 total_bytes, id, fragment;
	u8 ttl, protocol;
	u16 checksum;
	u32 source, destination;
};

struct ipv6 {
	u32 flow;
	u16 payload_bytes;
	u8 next_header, hop_limit;
	u32 source[4], destination[4];
};

// `struct bpf_fib_lookup`. The lookup overwrites it with its answer.
struct __attribute__((aligned(8))) query {
	u8 family, protocol;
	u16 ports[2], packet_bytes;
	u32 ifindex;
	union {
		u8 tos;
		u32 flow;
	};
	u32 source[4], destination[4];
	u16 vlan[2], source_mac[3], destination_mac[3];
};

// Where a packet goes.
union hop {
	struct {
		// The longest packet that is known to fit.
		u16 macs[6], port, fitting_bytes;
	};
	u64 words[2];
};

// A flow's hop, so that a large table costs no more than a small one. Processors share these without a
// lock: the seal is the flow's hash mixed with the hop, so a half-written one matches nothing.
struct memo {
	u64 seal;
	union hop hop;
	u64 padding;
};

// `program.rs` mirrors this.
struct settings {
	// Part of every hash. The router draws a new one whenever the kernel's tables change.
	u64 salt;
	u32 ifindexes[MOST_PORTS], mtus[MOST_PORTS];
	u32 ports;
	// A longer TCP packet is several segments merged, which the worker cuts apart.
	u32 merged_above_bytes;
	u16 mac[3], padding;
};

static long (*const fib_lookup)(void *frame, struct query *query, int bytes, u32 flags) = (void *)69;
static u64 (*const xdp_get_buff_len)(void *frame) = (void *)188;

struct map_definition settings SECTION("maps") = {MAP_TYPE_ARRAY, 4, sizeof(struct settings), 1, 0};
struct map_definition memos SECTION("maps") = {MAP_TYPE_ARRAY, 4, sizeof(struct memo), MEMOS, 0};

// Rules and multipath hashes may use the ports.
INLINE void read_ports(struct query *query, u16 *ports, void *end)
{
	if ((query->protocol == TCP || query->protocol == UDP) && (void *)(ports + 2) <= end) {
		query->ports[0] = ports[0];
		query->ports[1] = ports[1];
	}
}

// RFC 1812, section 5.3.7: networks 0 and 127, multicast and broadcast are never forwarded.
INLINE int is_martian(u32 address)
{
	u32 first = WIRE32(address) >> 24;
	return first == 0 || first == 127 || first >> 4 == 14 || address == ~0u;
}

// RFC 1812, section 5.2.2.
INLINE int has_valid_checksum(struct ipv4 *header)
{
	u16 *words = (u16 *)header;
	u32 sum = 0;
#pragma unroll
	for (int index = 0; index < 10; index++)
		sum += words[index];
	return (sum & 0xffff) + (sum >> 16) == 0xffff;
}

// Fills in the query, and gives the packet's length. Zero leaves the packet to the kernel.
INLINE u32 ask_ipv4(struct query *query, struct ipv4 *header, void *end, int *has_options)
{
	u32 packet_bytes = WIRE16(header->total_bytes);
	*has_options = header->version_and_length != 0x45;
	if (header->version_and_length < 0x45 || header->version_and_length > 0x4f || packet_bytes < sizeof *header ||
	    header->ttl <= 1 || is_martian(header->source) || is_martian(header->destination) ||
	    !(*has_options || has_valid_checksum(header)))
		return 0;
	query->family = AF_INET;
	query->protocol = header->protocol;
	query->tos = header->tos & ~3;
	query->source[0] = header->source;
	query->destination[0] = header->destination;
	if (!*has_options && !(header->fragment & WIRE16(0x3fff)))
		read_ports(query, (u16 *)(header + 1), end);
	return packet_bytes;
}

// The lookup itself refuses link-local, loopback and multicast addresses.
INLINE u32 ask_ipv6(struct query *query, struct ipv6 *header, void *end, int *has_options)
{
	u32 *source = header->source;
	if (WIRE32(header->flow) >> 28 != 6 || header->hop_limit <= 1 || !(source[0] | source[1] | source[2] | source[3]))
		return 0;
	*has_options = header->next_header == HOP_BY_HOP;
	query->family = AF_INET6;
	query->protocol = header->next_header;
	query->flow = header->flow & WIRE32(0x0fcfffff);
#pragma unroll
	for (int index = 0; index < 4; index++) {
		query->source[index] = source[index];
		query->destination[index] = header->destination[index];
	}
	read_ports(query, (u16 *)(header + 1), end);
	return sizeof *header + WIRE16(header->payload_bytes);
}

INLINE u32 port_with(struct settings *own, u32 ifindex)
{
	for (u32 port = 0; port < MOST_PORTS && port < own->ports; port++)
		if (own->ifindexes[port] == ifindex)
			return port;
	return MOST_PORTS;
}

INLINE int bypass(u64 port, enum bypass reason)
{
	struct counters *counts = only_value(&counters);
	if (counts)
		__sync_fetch_and_add(&counts->bypassed[port][reason], 1);
	return XDP_PASS;
}

INLINE u64 mix(u64 hash, u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
	return hash ^ hash >> 32;
}

// Fills in the hop and returns 0, or returns the verdict on a packet that is not the router's.
INLINE int look_up(struct xdp_md *frame, struct settings *own, struct query *asked, u32 packet_bytes, int has_options,
		   union hop *hop)
{
	int is_merged = asked->protocol == TCP && packet_bytes > own->merged_above_bytes;
	u16 checked_bytes = is_merged ? own->merged_above_bytes : packet_bytes > 0xffff ? 0xffff : packet_bytes;
	u64 hash = own->salt;
#pragma unroll
	for (int index = 0; index < 6; index++)
		hash = mix(hash, ((u64 *)asked)[index]);
	u32 slot = hash % MEMOS;
	struct memo *memo = map_lookup_elem(&memos, &slot);
	if (!memo)
		return XDP_PASS;
	*hop = memo->hop;
	if (memo->seal == mix(mix(hash, hop->words[0]), hop->words[1]) && checked_bytes <= hop->fitting_bytes && !has_options)
		return 0;

	struct query answer = *asked;
	answer.packet_bytes = checked_bytes;
	long outcome = fib_lookup(frame, &answer, sizeof answer, 0);
	int is_too_big = outcome == FIB_TOO_BIG;
	u32 route_mtu = answer.packet_bytes;
	if (is_too_big) {
		// That answer does not name the interface. A length of zero skips the MTU check.
		answer = *asked;
		outcome = fib_lookup(frame, &answer, sizeof answer, 0);
	}
	u64 port = port_with(own, answer.ifindex);
	// Keeps the compiler from dropping a check that the verifier needs.
	asm volatile("" : "+r"(port));
	if ((outcome != FIB_SUCCESS && outcome != FIB_NO_NEIGHBOUR) || port >= MOST_PORTS)
		return XDP_PASS;
	// The worker cuts merged segments to a port's MTU, but does not know of a route's.
	if (is_too_big && !(is_merged && route_mtu >= own->mtus[port]))
		return bypass(port, TOO_BIG);
	if (has_options)
		return bypass(port, OPTIONS);
	// Before Linux 6.3, a neighbour that had not answered could be given with no MAC.
	u16 *next_hop = answer.destination_mac;
	if (outcome == FIB_NO_NEIGHBOUR || !(next_hop[0] | next_hop[1] | next_hop[2]))
		return bypass(port, UNRESOLVED);

#pragma unroll
	for (int index = 0; index < 3; index++) {
		hop->macs[index] = next_hop[index];
		hop->macs[3 + index] = answer.source_mac[index];
	}
	hop->port = port;
	hop->fitting_bytes = is_too_big ? route_mtu : checked_bytes;
	memo->hop = *hop;
	memo->seal = mix(mix(hash, hop->words[0]), hop->words[1]);
	return 0;
}

INLINE int route(struct xdp_md *frame, u64 frame_bytes)
{
	struct settings *own = only_value(&settings);
	struct ethernet *ethernet = (void *)(long)frame->data;
	void *end = (void *)(long)frame->data_end;
	struct ipv4 *ipv4 = (void *)(ethernet + 1);
	struct ipv6 *ipv6 = (void *)(ethernet + 1);
	if (!own || (void *)(ipv4 + 1) > end || ethernet->destination[0] != own->mac[0] ||
	    ethernet->destination[1] != own->mac[1] || ethernet->destination[2] != own->mac[2])
		return XDP_PASS;

	struct query asked = {.ifindex = frame->ingress_ifindex};
	int has_options = 0;
	u32 packet_bytes = 0;
	if (ethernet->type == WIRE16(0x0800))
		packet_bytes = ask_ipv4(&asked, ipv4, end, &has_options);
	else if (ethernet->type == WIRE16(0x86dd) && (void *)(ipv6 + 1) <= end)
		packet_bytes = ask_ipv6(&asked, ipv6, end, &has_options);
	if (!packet_bytes || sizeof *ethernet + packet_bytes > frame_bytes)
		return XDP_PASS;

	union hop hop;
	int verdict = look_up(frame, own, &asked, packet_bytes, has_options, &hop);
	if (verdict)
		return verdict;

	if (asked.family == AF_INET) {
		// RFC 1624, eq. 3: the word that holds the TTL falls by 0x100.
		u32 sum = (u16)~ipv4->checksum + (u16)~WIRE16(0x0100);
		ipv4->checksum = ~((sum & 0xffff) + (sum >> 16));
		ipv4->ttl--;
	} else {
		ipv6->hop_limit--;
	}
#pragma unroll
	for (int index = 0; index < 3; index++) {
		ethernet->destination[index] = hop.macs[index];
		ethernet->source[index] = hop.macs[3 + index];
	}
	ethernet->type = WIRE16(hop.port);
	return hand_to_router(frame);
}

INLINE int note_passed(int verdict)
{
	if (verdict != XDP_PASS)
		return verdict;
	struct counters *counts = only_value(&counters);
	if (counts)
		counts->passed++;
	return XDP_PASS;
}

SECTION("xdp")
int narrows(struct xdp_md *frame)
{
	return note_passed(route(frame, frame->data_end - frame->data));
}

SECTION("xdp.frags")
int narrows_jumbo(struct xdp_md *frame)
{
	return note_passed(route(frame, xdp_get_buff_len(frame)));
}

// The kernel offers its route lookup only under a licence that it knows to suit the GPL, as MIT does.
char program_license[] SECTION("license") = "Dual MIT/GPL";
