/* The provider, through libfabric's own calls. The argument names a test, which has a child as its peer. */

#include <assert.h>
#include <pthread.h>
#include <rdma/fi_atomic.h>
#include <rdma/fi_cm.h>
#include <rdma/fi_rma.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define VERSION FI_VERSION(1, 17)
#define NAME 64
#define LONG (1 << 20)
#define REMOTE (FI_REMOTE_READ | FI_REMOTE_WRITE)

struct end {
    struct fid_av *av;
    struct fid_cq *cq;
    struct fid_ep *ep;
    char name[NAME];
};

static struct fi_info *info;
static struct fid_domain *domain;

/* This process's end, its socket to the other process, and in the parent the child. */
static struct end own;
static char peer[NAME];
static int line;
static pid_t child;

static void open_domain(enum fi_progress progress)
{
    struct fi_info *hints = fi_allocinfo();
    struct fid_fabric *fabric;
    hints->caps = FI_MSG | FI_DIRECTED_RECV | FI_RMA | FI_ATOMIC;
    hints->domain_attr->mr_mode = FI_MR_PROV_KEY;
    hints->domain_attr->data_progress = progress;
    assert(!fi_getinfo(VERSION, NULL, NULL, 0, hints, &info));
    assert(!fi_fabric(info->fabric_attr, &fabric, NULL));
    assert(!fi_domain(fabric, info, &domain, NULL));
}

static struct end open_end(void)
{
    struct end end = {0};
    size_t len = NAME;
    assert(!fi_av_open(domain, &(struct fi_av_attr){0}, &end.av, NULL));
    assert(!fi_cq_open(domain, &(struct fi_cq_attr){0}, &end.cq, NULL));
    assert(!fi_endpoint(domain, info, &end.ep, NULL));
    assert(!fi_ep_bind(end.ep, &end.av->fid, 0));
    assert(!fi_ep_bind(end.ep, &end.cq->fid, FI_SEND | FI_RECV));
    assert(!fi_enable(end.ep));
    assert(!fi_getname(&end.ep->fid, end.name, &len));
    return end;
}

/* Returns 0, or the error of the next operation to end. */
static int outcome(struct end *end)
{
    struct fi_cq_err_entry entry = {0};
    if (fi_cq_sread(end->cq, &entry, 1, NULL, -1) != 1)
        assert(fi_cq_readerr(end->cq, &entry, 0) == 1);
    return entry.err;
}

static int write_word(struct end *from, uint64_t word, uint64_t key)
{
    assert(!fi_write(from->ep, &word, sizeof word, NULL, 0, 0, key, NULL));
    return outcome(from);
}

static void tell(uint64_t word)
{
    assert(write(line, &word, sizeof word) == sizeof word);
}

/* Waits with no call to libfabric. */
static uint64_t hear(void)
{
    uint64_t word;
    assert(read(line, &word, sizeof word) == sizeof word);
    return word;
}

static void stop_child(void)
{
    assert(!kill(child, SIGSTOP) && waitpid(child, NULL, WUNTRACED) == child);
}

static char *read_only(char byte)
{
    char *memory = mmap(NULL, LONG, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert(!mprotect(memset(memory, byte, LONG), LONG, PROT_READ));
    return memory;
}

static void *close_end(void *end)
{
    assert(!fi_close(&((struct end *)end)->ep->fid));
    return NULL;
}

static void a_listing_ignores_its_hints(void)
{
    struct fi_info *hints = fi_allocinfo(), *listed;
    hints->dest_addr = calloc(1, hints->dest_addrlen = 1);
    assert(!fi_getinfo(VERSION, NULL, NULL, FI_PROV_ATTR_ONLY | FI_NUMERICHOST, hints, &listed));
    assert(!listed->dest_addr);
}

/* The child is stopped, so an endpoint that has sent it much lingers when it is closed. */
static void a_lingering_endpoint_serves_no_closed_registration(void)
{
    static char message[8192];
    static volatile uint64_t word;
    struct end owner = open_end(), writer = open_end();
    struct fid_mr *mr;
    pthread_t closer;

    stop_child();
    assert(fi_av_insert(owner.av, peer, 1, NULL, 0, NULL) == 1);
    assert(fi_av_insert(writer.av, owner.name, 1, NULL, 0, NULL) == 1);
    assert(!fi_mr_reg(domain, (void *)&word, sizeof word, REMOTE, 0, 0, 0, &mr, NULL));
    uint64_t key = fi_mr_key(mr);
    assert(!write_word(&writer, 1, key) && word == 1);
    for (int count = 0; count < 128; count++)
        assert(!fi_send(owner.ep, message, sizeof message, NULL, 0, NULL));

    assert(!pthread_create(&closer, NULL, close_end, &owner));
    /* Its address vector is free once the close has begun. */
    while (fi_close(&owner.av->fid) == -FI_EBUSY)
        usleep(1000);
    assert(!fi_close(&mr->fid));
    assert(write_word(&writer, 2, key) && word == 1);
    assert(!kill(child, SIGCONT));
    assert(!pthread_join(closer, NULL));
}

static void a_receive_is_cancelled_while_its_source_is_stopped(void)
{
    static char room[LONG];
    assert(!fi_recv(own.ep, room, LONG, NULL, 0, room));
    stop_child();
    assert(!fi_cancel(&own.ep->fid, room) && outcome(&own) == FI_ECANCELED);
    assert(!kill(child, SIGCONT));
}

static void memory_and_cancelling(void)
{
    if (child) {
        a_listing_ignores_its_hints();
        a_lingering_endpoint_serves_no_closed_registration();
        a_receive_is_cancelled_while_its_source_is_stopped();
    }
}

/* The child makes no call while the parent reads its window and sends to it. */
static void read_only_memory(void)
{
    static char got[LONG];
    char *memory = read_only(42);
    if (!child) {
        struct fid_mr *mr;
        assert(!fi_mr_reg(domain, memory, LONG, REMOTE, 0, 0, 0, &mr, NULL));
        assert(!fi_recv(own.ep, got, LONG, NULL, FI_ADDR_UNSPEC, NULL));
        tell(fi_mr_key(mr));
        hear();
        assert(!outcome(&own) && !memcmp(got, memory, LONG));
        return;
    }
    uint64_t key = hear(), zeros[2] = {0};
    assert(!fi_read(own.ep, got, LONG, NULL, 0, 0, key, NULL) && !outcome(&own));
    assert(!memcmp(got, memory, LONG));
    /* One aligned word is a command of the engine's on a lane. Two, or one that is not, never are. */
    for (int variant = 0; variant < 8; variant++) {
        int count = 1 + (variant & 1), offset = variant & 2, op = variant & 4 ? FI_SUM : FI_ATOMIC_READ;
        memset(got, 0, 16);
        assert(!fi_fetch_atomic(own.ep, zeros, count, NULL, got, NULL, 0, offset, key, FI_UINT64, op, NULL));
        assert(!outcome(&own) && !memcmp(got, memory, 8 * count));
    }
    assert(!fi_send(own.ep, memory, LONG, NULL, 0, NULL) && !outcome(&own));
    tell(0);
}

/* The child receives only once the test has seen the parent's complaint, and says so in a file. */
static void limit(void)
{
    static char message[60000];
    while (!child && access("complained", F_OK))
        usleep(10000);
    for (int count = 0; count < 40; count++) {
        if (child)
            assert(!fi_send(own.ep, memset(message, count, sizeof message), sizeof message, NULL, 0, NULL));
        else
            assert(!fi_recv(own.ep, message, sizeof message, NULL, 0, NULL));
        assert(!outcome(&own) && message[sizeof message - 1] == count);
    }
}

static void death(void)
{
    char word;
    if (!child) {
        assert(!fi_inject(own.ep, "x", 1, 0));
        pause();
    }
    assert(!fi_recv(own.ep, &word, 1, NULL, 0, NULL) && !outcome(&own));
    assert(!fi_recv(own.ep, &word, 1, NULL, 0, NULL) && !kill(child, SIGKILL));
    assert(outcome(&own) == FI_EHOSTUNREACH);
    exit(0);
}

/* The child has another release's provider. Each must learn that, and from no timeout. */
static void versions(void)
{
    char word;
    assert((fi_av_insert(own.av, peer, 1, NULL, 0, NULL) == 1) == !child);
    if (!child)
        assert(!fi_recv(own.ep, &word, 1, NULL, 0, NULL) && outcome(&own) == FI_EIO);
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*run)(void);
    } tests[] = {
        {"memory", memory_and_cancelling}, {"read-only", read_only_memory}, {"limit", limit},
        {"death", death}, {"versions", versions},
    };
    int lines[2], status, test = 0;
    assert(argc > 1 && !socketpair(AF_UNIX, SOCK_SEQPACKET, 0, lines));
    while (strcmp(tests[test].name, argv[1]))
        test++;
    child = fork();
    line = lines[!child];
    close(lines[!!child]);
    if (!child && argc > 2)
        setenv("FI_PROVIDER_PATH", argv[2], 1);
    open_domain(argc > 2 ? FI_PROGRESS_MANUAL : FI_PROGRESS_AUTO);
    own = open_end();
    assert(write(line, own.name, NAME) == NAME && read(line, peer, NAME) == NAME);
    if (tests[test].run != versions)
        assert(fi_av_insert(own.av, peer, 1, NULL, 0, NULL) == 1);
    tests[test].run();
    /* Neither ends before the other is done. */
    tell(0);
    hear();
    return child && (waitpid(child, &status, 0) != child || status);
}
