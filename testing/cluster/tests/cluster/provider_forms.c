/* Each form of each transfer, from an endpoint to itself. Peer, length, tag, offset and key all differ. */

#include <assert.h>
#include <rdma/fi_atomic.h>
#include <rdma/fi_cm.h>
#include <rdma/fi_rma.h>
#include <rdma/fi_tagged.h>
#include <string.h>

enum { SELF = 5, LEN = 16, AT = 24, KEY = 99, DATA = 77, TAG = 0x150, NEAR_TAG = 0x153, IGNORED = 0xf };

static struct fid_ep *ep;
static struct fid_cq *sent, *received;
static uint64_t window[6], *const target = &window[AT / 8];
static uint64_t from[2] = {1000, 2000}, into[2], comparands[2], model[2];
static char context;

static struct iovec sources[] = {{from, 8}, {from + 1, 8}}, rooms[] = {{into, 8}, {into + 1, 8}};

static void open_endpoint(void)
{
    struct fi_info *hints = fi_allocinfo(), *info;
    struct fi_cq_attr tagged = {.format = FI_CQ_FORMAT_TAGGED};
    struct fid_fabric *fabric;
    struct fid_domain *domain;
    struct fid_av *av;
    struct fid_mr *mr;
    char name[64], nobody[64] = {0};
    hints->caps = FI_MSG | FI_TAGGED | FI_RMA | FI_ATOMIC | FI_DIRECTED_RECV;
    assert(!fi_getinfo(FI_VERSION(1, 17), NULL, NULL, 0, hints, &info));
    assert(!fi_fabric(info->fabric_attr, &fabric, NULL) && !fi_domain(fabric, info, &domain, NULL));
    assert(!fi_av_open(domain, &(struct fi_av_attr){0}, &av, NULL) && !fi_endpoint(domain, info, &ep, NULL));
    assert(!fi_cq_open(domain, &tagged, &sent, NULL) && !fi_cq_open(domain, &tagged, &received, NULL));
    assert(!fi_ep_bind(ep, &sent->fid, FI_SEND) && !fi_ep_bind(ep, &received->fid, FI_RECV));
    assert(!fi_ep_bind(ep, &av->fid, 0) && !fi_enable(ep) && !fi_getname(&ep->fid, name, &(size_t){sizeof name}));
    for (int place = 0; place <= SELF; place++)
        assert(fi_av_insert(av, place == SELF ? name : nobody, 1, NULL, 0, NULL) == 1);
    assert(!fi_mr_reg(domain, window, sizeof window, FI_REMOTE_READ | FI_REMOTE_WRITE, 0, KEY, 0, &mr, NULL));
}

static struct fi_cq_tagged_entry next(struct fid_cq *cq)
{
    struct fi_cq_tagged_entry entry;
    assert(fi_cq_sread(cq, &entry, 1, NULL, -1) == 1);
    return entry;
}

static void completes(ssize_t started)
{
    assert(!started && next(sent).op_context == &context);
}

/* The next transfer then has other data. */
static void data_has_arrived(void)
{
    assert(!memcmp(into, from, LEN));
    from[0] += 1;
    from[1] += 3;
}

static void receives(ssize_t started, uint64_t tag, uint64_t data)
{
    assert(!started);
    struct fi_cq_tagged_entry entry = next(received);
    assert(entry.op_context == &context && entry.len == LEN && entry.tag == tag && entry.data == data);
    data_has_arrived();
}

static void messages(void)
{
    completes(fi_send(ep, from, LEN, NULL, SELF, &context));
    receives(fi_recv(ep, into, LEN, NULL, SELF, &context), 0, 0);
    completes(fi_sendv(ep, sources, NULL, 2, SELF, &context));
    receives(fi_recvv(ep, rooms, NULL, 2, SELF, &context), 0, 0);
    completes(fi_sendmsg(ep, &(struct fi_msg){sources, NULL, 2, SELF, &context, DATA}, FI_REMOTE_CQ_DATA));
    receives(fi_recvmsg(ep, &(struct fi_msg){rooms, NULL, 2, SELF, &context, 0}, 0), 0, DATA);
    completes(fi_senddata(ep, from, LEN, NULL, DATA, SELF, &context));
    receives(fi_recv(ep, into, LEN, NULL, SELF, &context), 0, DATA);
    assert(!fi_inject(ep, from, LEN, SELF));
    receives(fi_recv(ep, into, LEN, NULL, SELF, &context), 0, 0);
    assert(!fi_injectdata(ep, from, LEN, DATA, SELF));
    receives(fi_recv(ep, into, LEN, NULL, SELF, &context), 0, DATA);
}

static void tagged_messages(void)
{
    struct fi_msg_tagged send = {sources, NULL, 2, SELF, TAG, 0, &context, DATA};
    struct fi_msg_tagged receive = {rooms, NULL, 2, SELF, NEAR_TAG, IGNORED, &context, 0};
    completes(fi_tsend(ep, from, LEN, NULL, SELF, TAG, &context));
    receives(fi_trecv(ep, into, LEN, NULL, SELF, NEAR_TAG, IGNORED, &context), TAG, 0);
    completes(fi_tsendv(ep, sources, NULL, 2, SELF, TAG, &context));
    receives(fi_trecvv(ep, rooms, NULL, 2, SELF, NEAR_TAG, IGNORED, &context), TAG, 0);
    completes(fi_tsendmsg(ep, &send, FI_REMOTE_CQ_DATA));
    receives(fi_trecvmsg(ep, &receive, 0), TAG, DATA);
    completes(fi_tsenddata(ep, from, LEN, NULL, DATA, SELF, TAG, &context));
    receives(fi_trecvmsg(ep, &receive, 0), TAG, DATA);
    assert(!fi_tinject(ep, from, LEN, SELF, TAG));
    receives(fi_trecvmsg(ep, &receive, 0), TAG, 0);
    assert(!fi_tinjectdata(ep, from, LEN, DATA, SELF, TAG));
    receives(fi_trecvmsg(ep, &receive, 0), TAG, DATA);
}

static ssize_t read_target(void)
{
    return fi_read(ep, into, LEN, NULL, SELF, AT, KEY, &context);
}

static void reads_back(ssize_t started)
{
    completes(started);
    assert(!memcmp(target, from, LEN));
    data_has_arrived();
}

static void reads_and_writes(void)
{
    struct fi_rma_iov remote = {AT, LEN, KEY};
    struct fi_msg_rma write = {sources, NULL, 2, SELF, &remote, 1, &context, 0}, read = write;
    read.msg_iov = rooms;
    completes(fi_write(ep, from, LEN, NULL, SELF, AT, KEY, &context));
    reads_back(read_target());
    completes(fi_writev(ep, sources, NULL, 2, SELF, AT, KEY, &context));
    reads_back(fi_readv(ep, rooms, NULL, 2, SELF, AT, KEY, &context));
    completes(fi_writemsg(ep, &write, 0));
    reads_back(fi_readmsg(ep, &read, 0));
    assert(!fi_inject_write(ep, from, LEN, SELF, AT, KEY));
    reads_back(read_target());
    completes(fi_writedata(ep, from, LEN, NULL, DATA, SELF, AT, KEY, &context));
    reads_back(read_target());
    assert(!fi_inject_writedata(ep, from, LEN, DATA + 1, SELF, AT, KEY));
    reads_back(read_target());
    assert(next(received).data == DATA && next(received).data == DATA + 1);
    remote.len = LEN - 1;
    assert(fi_readmsg(ep, &read, 0) == -FI_EINVAL);
}

static void fetches(ssize_t started)
{
    completes(started);
    assert(!memcmp(into, model, LEN));
    memset(into, 0, LEN);
}

static void has_added(void)
{
    model[0] += from[0];
    model[1] += from[1];
    fetches(read_target());
}

/* Only the first comparand is right, and it is made right again for the next swap. */
static void has_swapped(void)
{
    model[0] = comparands[0] = from[0]++;
    fetches(read_target());
}

static void atomics(void)
{
    struct fi_ioc operands[] = {{from, 1}, {from + 1, 1}}, results[] = {{into, 2}};
    struct fi_ioc compared[] = {{comparands, 1}, {comparands + 1, 0}, {comparands + 1, 1}};
    struct fi_rma_ioc remote = {AT, 2, KEY};
    struct fi_msg_atomic msg = {operands, NULL, 2, SELF, &remote, 1, FI_UINT64, FI_SUM, &context, 0};
    memcpy(model, target, LEN);

    completes(fi_atomic(ep, from, 2, NULL, SELF, AT, KEY, FI_UINT64, FI_SUM, &context));
    has_added();
    completes(fi_atomicv(ep, operands, NULL, 2, SELF, AT, KEY, FI_UINT64, FI_SUM, &context));
    has_added();
    completes(fi_atomicmsg(ep, &msg, 0));
    has_added();
    assert(!fi_inject_atomic(ep, from, 2, SELF, AT, KEY, FI_UINT64, FI_SUM));
    has_added();

    fetches(fi_fetch_atomic(ep, from, 2, NULL, into, NULL, SELF, AT, KEY, FI_UINT64, FI_SUM, &context));
    has_added();
    fetches(fi_fetch_atomicv(ep, operands, NULL, 2, results, NULL, 1, SELF, AT, KEY, FI_UINT64, FI_SUM, &context));
    has_added();
    fetches(fi_fetch_atomicmsg(ep, &msg, results, NULL, 1, 0));
    has_added();

    comparands[0] = model[0];
    msg.op = FI_CSWAP;
    fetches(fi_compare_atomic(ep, from, 2, NULL, comparands, NULL, into, NULL, SELF, AT, KEY, FI_UINT64, FI_CSWAP,
                              &context));
    has_swapped();
    fetches(fi_compare_atomicv(ep, operands, NULL, 2, compared, NULL, 3, results, NULL, 1, SELF, AT, KEY, FI_UINT64,
                               FI_CSWAP, &context));
    has_swapped();
    fetches(fi_compare_atomicmsg(ep, &msg, compared, NULL, 3, results, NULL, 1, 0));
    has_swapped();

    msg.op = FI_ATOMIC_READ;
    msg.msg_iov = NULL;
    fetches(fi_fetch_atomicmsg(ep, &msg, results, NULL, 1, 0));
}

int main(void)
{
    open_endpoint();
    messages();
    tagged_messages();
    reads_and_writes();
    atomics();
    return 0;
}
