/* What PGAS runtimes ask of the provider, each as its manual page has it, between two endpoints of one process. */

#include <assert.h>
#include <poll.h>
#include <rdma/fi_atomic.h>
#include <rdma/fi_cm.h>
#include <rdma/fi_rma.h>
#include <stdlib.h>
#include <string.h>

#define NAME 64
#define LONG (1 << 20)
#define REMOTE (FI_REMOTE_READ | FI_REMOTE_WRITE)

struct end {
    struct fid_av *av;
    struct fid_cq *cq;
    struct fid_ep *ep;
    char name[NAME];
    size_t name_len;
};

static struct fid_fabric *fabric;
static struct fid_domain *domain;
/* The caller knows the target as address 0, and the target knows nobody. */
static struct end caller, target;

static struct end open_end(struct fi_info *info, struct fid_stx *shared)
{
    struct end end = {.name_len = NAME};
    assert(!fi_av_open(domain, &(struct fi_av_attr){0}, &end.av, NULL));
    assert(!fi_cq_open(domain, &(struct fi_cq_attr){.wait_obj = FI_WAIT_FD}, &end.cq, NULL));
    assert(!fi_endpoint(domain, info, &end.ep, NULL));
    assert(!fi_ep_bind(end.ep, &shared->fid, 0) && !fi_ep_bind(end.ep, &end.av->fid, 0));
    assert(!fi_ep_bind(end.ep, &end.cq->fid, FI_RECV));
    /* A binding that is refused leaves the other side free. */
    assert(fi_ep_bind(end.ep, &end.cq->fid, FI_SEND | FI_RECV) == -FI_EINVAL);
    assert(!fi_ep_bind(end.ep, &end.cq->fid, FI_SEND) && !fi_enable(end.ep));
    assert(!fi_getname(&end.ep->fid, end.name, &end.name_len));
    return end;
}

static void open_both(uint64_t caps, int offered_mode, int mode)
{
    struct fi_info *hints = fi_allocinfo(), *info;
    struct fid_stx *shared;
    hints->caps = FI_MSG | FI_RMA | FI_ATOMIC | caps;
    hints->domain_attr->mr_mode = offered_mode;
    hints->ep_attr->tx_ctx_cnt = FI_SHARED_CONTEXT;
    assert(!fi_getinfo(FI_VERSION(1, 17), NULL, NULL, 0, hints, &info));
    assert(info->domain_attr->mr_mode == mode && (info->caps & hints->caps) == hints->caps);
    assert(!fi_fabric(info->fabric_attr, &fabric, NULL) && !fi_domain(fabric, info, &domain, NULL));
    assert(!fi_stx_context(domain, info->tx_attr, &shared, NULL));
    caller = open_end(info, shared);
    target = open_end(info, shared);
    assert(fi_av_insert(caller.av, target.name, 1, NULL, 0, NULL) == 1);
}

static struct fi_cq_err_entry next(struct end *end)
{
    struct fi_cq_err_entry entry = {0};
    if (fi_cq_sread(end->cq, &entry, 1, NULL, -1) != 1)
        assert(fi_cq_readerr(end->cq, &entry, 0) == 1);
    return entry;
}

static struct fid_cntr *counter(void)
{
    struct fid_cntr *cntr;
    assert(!fi_cntr_open(domain, &(struct fi_cntr_attr){.wait_obj = FI_WAIT_FD}, &cntr, NULL));
    return cntr;
}

static int descriptor(struct fid *fid)
{
    int fd;
    assert(!fi_control(fid, FI_GETWAIT, &fd));
    return fd;
}

static int is_readable(struct fid *fid, int timeout)
{
    return poll(&(struct pollfd){.fd = descriptor(fid), .events = POLLIN}, 1, timeout);
}

static void a_stranger_is_an_error_that_names_it_and_wakes_a_sleeper(void)
{
    char byte = 0;
    struct fid *queue = &target.cq->fid;
    assert(!fi_recv(target.ep, &byte, 1, NULL, FI_ADDR_UNSPEC, NULL));
    assert(!fi_trywait(fabric, &queue, 1) && !is_readable(queue, 0));
    assert(!fi_inject(caller.ep, "x", 1, 0));
    assert(is_readable(queue, -1) && fi_trywait(fabric, &queue, 1) == -FI_EAGAIN);
    struct fi_cq_err_entry entry = next(&target);
    assert(entry.err == FI_EADDRNOTAVAIL && byte == 'x' && entry.err_data_size == caller.name_len);
    assert(!memcmp(entry.err_data, caller.name, caller.name_len));
    assert(fi_av_insert(target.av, entry.err_data, 1, NULL, 0, NULL) == 1);
    assert(!fi_trywait(fabric, &queue, 1) && !is_readable(queue, 0));
}

static void is_refused(uint64_t address, uint64_t key)
{
    uint64_t word = 1, old;
    assert(!fi_write(caller.ep, &word, 8, NULL, 0, address, key, NULL) && next(&caller).err == FI_EACCES);
    assert(!fi_read(caller.ep, &word, 8, NULL, 0, address, key, NULL) && next(&caller).err == FI_EACCES);
    assert(!fi_fetch_atomic(caller.ep, &word, 1, NULL, &old, NULL, 0, address, key, FI_UINT64, FI_SUM, NULL));
    assert(next(&caller).err == FI_EACCES);
}

/* Two registrations lie side by side, and neither begins a page. */
static void only_a_registration_s_own_addresses_are_reached(int mode)
{
    static _Alignas(4096) uint64_t words[6];
    uint64_t five = 5, old;
    struct fid_mr *mr, *neighbour;
    memset(words, 0, sizeof words);
    assert(!fi_mr_reg(domain, &words[1], 16, REMOTE, 0, 1, 0, &mr, NULL));
    assert(!fi_mr_reg(domain, &words[3], 16, REMOTE, 0, 2, 0, &neighbour, NULL));
    uint64_t key = fi_mr_key(mr), base = mode & (FI_MR_VIRT_ADDR | FI_MR_BASIC) ? (uint64_t)&words[1] : 0;
    uint64_t other_way = base ? 0 : (uint64_t)&words[1];
    uint64_t bad[] = {other_way, base - 8, base + 9, base + 16, base + 4096, base + (1ul << 48), 1ul << 63, -8};

    for (size_t at = 0; at < sizeof bad / sizeof *bad; at++)
        is_refused(bad[at], key);
    is_refused(base, 12345);
    assert(!fi_write(caller.ep, &five, 8, NULL, 0, base + 8, key, NULL) && !next(&caller).err);
    assert(!fi_fetch_atomic(caller.ep, &five, 1, NULL, &old, NULL, 0, base + 8, key, FI_UINT64, FI_SUM, NULL));
    assert(!next(&caller).err && old == 5);
    assert(!fi_close(&mr->fid));
    is_refused(base, key);
    assert(!memcmp(words, (uint64_t[6]){[2] = 10}, sizeof words));
}

static void an_open_domain_keeps_its_mode(int offered_mode, int mode)
{
    struct fi_info *hints = fi_allocinfo(), *info;
    hints->domain_attr->domain = domain;
    hints->domain_attr->mr_mode = offered_mode;
    assert(!fi_getinfo(FI_VERSION(1, 17), NULL, NULL, 0, hints, &info) && info->domain_attr->mr_mode == mode);
}

/* The target's endpoint has closed, so nothing else could serve the read. */
static void a_lane_s_engine_serves_virtual_addresses(void)
{
    static uint64_t word = 42, copy;
    struct fid_mr *mr;
    assert(!fi_mr_reg(domain, &word, 8, REMOTE, 0, 0, 0, &mr, NULL) && !fi_close(&target.ep->fid));
    assert(!fi_read(caller.ep, &copy, 8, NULL, 0, (uint64_t)&word, fi_mr_key(mr), NULL));
    assert(!next(&caller).err && copy == 42);
}

static void accesses_that_succeed_are_counted(void)
{
    static uint64_t words[LONG / 8], room[LONG / 8], one = 1, old;
    struct fid_cntr *modified = counter(), *written = counter(), *read = counter();
    struct fid *watched = &modified->fid;
    struct fid_mr *mr;
    assert(!fi_mr_reg(domain, words, LONG, REMOTE, 0, 0, 0, &mr, NULL));
    assert(!fi_mr_bind(mr, watched, FI_REMOTE_WRITE));
    assert(!fi_ep_bind(target.ep, &written->fid, FI_REMOTE_WRITE));
    assert(!fi_ep_bind(target.ep, &read->fid, FI_REMOTE_READ));
    uint64_t key = fi_mr_key(mr), base = (uint64_t)words;

    is_refused(base - 8, key);
    assert(!fi_trywait(fabric, &watched, 1));
    room[1] = 7;
    assert(!fi_write(caller.ep, room, LONG, NULL, 0, base, key, NULL));
    assert(is_readable(watched, -1) && words[1] == 7 && !next(&caller).err);
    assert(!fi_fetch_atomic(caller.ep, &one, 1, NULL, &old, NULL, 0, base + 8, key, FI_UINT64, FI_SUM, NULL));
    assert(!next(&caller).err && old == 7);
    assert(!fi_read(caller.ep, &old, 8, NULL, 0, base + 8, key, NULL) && !next(&caller).err && old == 8);
    assert(fi_cntr_read(modified) == 2 && fi_cntr_read(written) == 1 && fi_cntr_read(read) == 2);
}

/* A runtime's flood of short accesses. Each keeps its place in the order, and its own outcome. */
static void a_burst_keeps_its_order_and_its_errors(void)
{
    enum { COUNT = 600, BAD = 333 };
    static uint64_t word, values[COUNT], seen[COUNT], one = 1;
    struct fid_mr *mr;
    assert(!fi_mr_reg(domain, &word, 8, REMOTE, 0, 0, 0, &mr, NULL));
    uint64_t key = fi_mr_key(mr), at = (uint64_t)&word;

    for (int n = 0; n < COUNT; n += 3) {
        values[n] = 1000 + n;
        assert(!fi_write(caller.ep, &values[n], 8, NULL, 0, at + (n == BAD), key, &seen[n]));
        assert(!fi_compare_atomic(caller.ep, &one, 1, NULL, &values[n], NULL, &seen[n + 1], NULL, 0, at, key,
                                  FI_UINT64, FI_CSWAP_GE, &seen[n + 1]));
        assert(!fi_read(caller.ep, &seen[n + 2], 8, NULL, 0, at, key, &seen[n + 2]));
    }
    for (int n = 0; n < COUNT; n++) {
        struct fi_cq_err_entry entry = next(&caller);
        assert(entry.err == (entry.op_context == &seen[BAD] ? FI_EACCES : 0));
    }
    for (int n = 0; n < COUNT; n += 3)
        assert(seen[n + 1] == (n == BAD ? 1 : values[n]) && seen[n + 2] == 1);
}

/* The program makes no call after its last write. */
static void the_end_of_a_burst_is_not_held_back(void)
{
    static volatile uint64_t word;
    struct fid_mr *mr;
    assert(!fi_mr_reg(domain, (void *)&word, 8, REMOTE, 0, 0, 0, &mr, NULL));
    for (uint64_t n = 1; n <= 100; n++)
        assert(!fi_inject_write(caller.ep, &n, 8, 0, (uint64_t)&word, fi_mr_key(mr)));
    while (word != 100)
        poll(NULL, 0, 1);
}

/* A long send cannot complete before it has a receive, so neither can the write behind a fence. */
static void a_fence_waits_for_what_came_before(void)
{
    static char sent[LONG], received[LONG];
    static volatile uint64_t flag;
    uint64_t one = 1;
    struct fid_mr *mr;
    struct fi_cq_entry entry;
    assert(!fi_mr_reg(domain, (void *)&flag, 8, REMOTE, 0, 0, 0, &mr, NULL));
    struct fi_msg_rma write = {
        .msg_iov = &(struct iovec){&one, 8},
        .iov_count = 1,
        .rma_iov = &(struct fi_rma_iov){(uint64_t)&flag, 8, fi_mr_key(mr)},
        .rma_iov_count = 1,
        .context = &one,
    };
    assert(!fi_send(caller.ep, sent, LONG, NULL, 0, sent) && !fi_writemsg(caller.ep, &write, FI_FENCE));
    assert(fi_cq_sread(caller.cq, &entry, 1, NULL, 50) == -FI_EAGAIN && !flag);
    assert(!fi_recv(target.ep, received, LONG, NULL, FI_ADDR_UNSPEC, NULL));
    assert(next(&caller).op_context == sent && next(&caller).op_context == &one && flag);
    assert(!next(&target).err);
}

int main(void)
{
    open_both(FI_RMA_EVENT | FI_FENCE | FI_SOURCE | FI_SOURCE_ERR, FI_MR_BASIC, FI_MR_BASIC);
    a_stranger_is_an_error_that_names_it_and_wakes_a_sleeper();
    accesses_that_succeed_are_counted();
    a_burst_keeps_its_order_and_its_errors();
    the_end_of_a_burst_is_not_held_back();
    a_fence_waits_for_what_came_before();

    /* The bits that a program offers, and those that it must then heed. The last are GASNet-EX's. */
    const int basic = FI_MR_VIRT_ADDR | FI_MR_ALLOCATED | FI_MR_PROV_KEY;
    const int modes[][2] = {
        {0, 0},
        {FI_MR_PROV_KEY | FI_MR_LOCAL, FI_MR_PROV_KEY},
        {FI_MR_VIRT_ADDR, FI_MR_VIRT_ADDR},
        {FI_MR_BASIC, FI_MR_BASIC},
        {basic | FI_MR_ENDPOINT, basic},
    };
    open_both(FI_RMA_EVENT, basic, 0);
    for (size_t at = 0; at < sizeof modes / sizeof *modes; at++) {
        open_both(0, modes[at][0], modes[at][1]);
        only_a_registration_s_own_addresses_are_reached(modes[at][1]);
        if (modes[at][1] != FI_MR_BASIC)
            an_open_domain_keeps_its_mode(basic, modes[at][1]);
    }
    if (atoi(getenv("MBCF_DIRECT")))
        a_lane_s_engine_serves_virtual_addresses();
    return 0;
}
