// DPDK's rte_sched on one core, doing what narrows' pipeline does: 60-byte frames are copied in, queued, shaped
// and freed, 32 at a time. The last two arguments are the pipes, a power of two, and the packets. No rate
// holds a packet back. Prints the packets a second.

#include <stdio.h>
#include <stdlib.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_mbuf.h>
#include <rte_memcpy.h>
#include <rte_sched.h>

enum { BATCH = 32, FRAME_BYTES = 60, QUEUE_PACKETS = 128 };
static const uint64_t BYTES_PER_S = 4000000000;

static struct rte_sched_port *make_port(uint32_t pipes) {
    struct rte_sched_pipe_params pipe = {
        .tb_rate = BYTES_PER_S, .tb_size = 1000000, .tc_period = 10, .tc_ov_weight = 1, .wrr_weights = {1, 1, 1, 1}};
    struct rte_sched_subport_profile_params profile = {.tb_rate = BYTES_PER_S, .tb_size = 1000000, .tc_period = 10};
    struct rte_sched_subport_params subport = {
        .n_pipes_per_subport_enabled = pipes, .pipe_profiles = &pipe, .n_pipe_profiles = 1, .n_max_pipe_profiles = 1};
    for (int class = 0; class < RTE_SCHED_TRAFFIC_CLASSES_PER_PIPE; class++) {
        pipe.tc_rate[class] = profile.tc_rate[class] = BYTES_PER_S;
        subport.qsize[class] = QUEUE_PACKETS;
    }
    struct rte_sched_port_params settings = {
        .name = "port", .rate = BYTES_PER_S, .mtu = 1522, .n_subports_per_port = 1, .n_pipes_per_subport = pipes,
        .subport_profiles = &profile, .n_subport_profiles = 1, .n_max_subport_profiles = 1};
    struct rte_sched_port *port = rte_sched_port_config(&settings);
    if (!port || rte_sched_subport_config(port, 0, &subport, 0))
        rte_exit(1, "cannot set the scheduler up\n");
    for (uint32_t number = 0; number < pipes; number++)
        if (rte_sched_pipe_config(port, 0, number, 0))
            rte_exit(1, "cannot set a pipe up\n");
    return port;
}

int main(int count, char **arguments) {
    if (rte_eal_init(count, arguments) < 0)
        return 1;
    const uint64_t packets = strtoull(arguments[count - 1], NULL, 10);
    const uint32_t pipes = strtoul(arguments[count - 2], NULL, 10);
    struct rte_sched_port *port = make_port(pipes);
    struct rte_mempool *pool = rte_pktmbuf_pool_create("frames", 4095, 256, 0, RTE_MBUF_DEFAULT_BUF_SIZE, SOCKET_ID_ANY);
    if (!pool)
        rte_exit(1, "cannot make the frames\n");

    static uint8_t frame[FRAME_BYTES];
    struct rte_mbuf *batch[BATCH];
    uint64_t offered = 0, sent = 0;
    const uint64_t began = rte_rdtsc();
    while (sent < packets) {
        if (offered - sent < 2 * BATCH) {
            if (rte_pktmbuf_alloc_bulk(pool, batch, BATCH))
                rte_exit(1, "out of frames\n");
            for (int index = 0; index < BATCH; index++) {
                rte_memcpy(rte_pktmbuf_append(batch[index], FRAME_BYTES), frame, FRAME_BYTES);
                rte_sched_port_pkt_write(port, batch[index], 0, (offered + index) & (pipes - 1), 0, 0, RTE_COLOR_GREEN);
            }
            offered += rte_sched_port_enqueue(port, batch, BATCH);
        }
        const int released = rte_sched_port_dequeue(port, batch, BATCH);
        rte_pktmbuf_free_bulk(batch, released);
        sent += released;
    }
    printf("%.0f\n", (double)sent * rte_get_tsc_hz() / (rte_rdtsc() - began));
    return 0;
}
