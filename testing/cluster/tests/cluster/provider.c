/* The provider must not read past the program's hints, nor write memory that is no longer registered. */

#include <assert.h>
#include <pthread.h>
#include <rdma/fi_cm.h>
#include <rdma/fi_rma.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#define VERSION FI_VERSION(1, 17)
#define NAME 64

struct end {
    struct fid_av *av;
    struct fid_cq *cq;
    struct fid_ep *ep;
    char name[NAME];
};

static struct fi_info *info;
static struct fid_domain *domain;

static void open_domain(void)
{
    struct fi_info *hints = fi_allocinfo();
    struct fid_fabric *fabric;
    hints->domain_attr->mr_mode = FI_MR_PROV_KEY;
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

/* Returns 0, or the error of the write. */
static int write_word(struct end *from, uint64_t word, uint64_t key)
{
    struct fi_cq_err_entry entry = {0};
    assert(!fi_write(from->ep, &word, sizeof word, NULL, 0, 0, key, NULL));
    if (fi_cq_sread(from->cq, &entry, 1, NULL, -1) != 1)
        assert(fi_cq_readerr(from->cq, &entry, 0) == 1);
    return entry.err;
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

/* `idler` takes no message, so an endpoint that has sent it many lingers when it is closed. */
static void a_lingering_endpoint_serves_no_closed_registration(char *idler, int line)
{
    static char message[8192];
    static volatile uint64_t word;
    struct end owner = open_end(), writer = open_end();
    struct fid_mr *mr;
    pthread_t closer;

    assert(fi_av_insert(owner.av, idler, 1, NULL, 0, NULL) == 1);
    assert(fi_av_insert(writer.av, owner.name, 1, NULL, 0, NULL) == 1);
    assert(!fi_mr_reg(domain, (void *)&word, sizeof word, FI_REMOTE_READ | FI_REMOTE_WRITE, 0, 0, 0, &mr, NULL));
    uint64_t key = fi_mr_key(mr);
    assert(!write_word(&writer, 1, key) && word == 1);
    for (int count = 0; count < 64; count++)
        assert(!fi_send(owner.ep, message, sizeof message, NULL, 0, NULL));

    assert(!pthread_create(&closer, NULL, close_end, &owner));
    /* Its address vector is free once the close has begun. */
    while (fi_close(&owner.av->fid) == -FI_EBUSY)
        usleep(1000);
    assert(!fi_close(&mr->fid));
    assert(write_word(&writer, 2, key) && word == 1);
    close(line);
    assert(!pthread_join(closer, NULL));
}

int main(void)
{
    int line[2];
    char idler[NAME];
    assert(!socketpair(AF_UNIX, SOCK_SEQPACKET, 0, line));
    int is_idler = !fork();
    close(line[!is_idler]);
    open_domain();
    if (is_idler) {
        struct end end = open_end();
        assert(write(line[1], end.name, NAME) == NAME);
        _exit(read(line[1], idler, 1));
    }
    assert(read(line[0], idler, NAME) == NAME);
    a_listing_ignores_its_hints();
    a_lingering_endpoint_serves_no_closed_registration(idler, line[0]);
    return 0;
}
