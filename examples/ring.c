/* Passes a token round the ranks with WRITE_F. Each adds its rank to it.
 *
 *     cc examples/ring.c -Ibindings/c/include target/release/libmbcf.a -o ring
 *     mbcfctl lab -- mbcfctl run -n 4 ./ring
 */
#include <mbcf.h>
#include <stdio.h>
#include <stdlib.h>

struct mailbox {
    int token;
    int full;
};

static void check(int succeeded)
{
    if (!succeeded) {
        fprintf(stderr, "ring: %s\n", mbcf_error());
        exit(EXIT_FAILURE);
    }
}

static void pass_on(const struct mailbox *box, int token)
{
    MBCF_PBOX pbox;
    pbox.ltask = (mbcf_rank() + 1) % mbcf_size();
    pbox.key = get_accesskey();
    pbox.comm = MBCF_WRITE_F;
    pbox.len = sizeof token;
    pbox.data = (unsigned char *)&token;
    /* Every rank has allocated alike, so our mailbox's addresses are also the next one's. */
    pbox.addr = mbcf_addr(&box->token);
    pbox.addr2 = mbcf_addr(&box->full);
    pbox.addr3 = 1;
    check(mbcf_send(&pbox, NULL) > 0);
}

int main(void)
{
    check(mbcf_init() == 0);
    struct mailbox *box = (struct mailbox *)mbcf_alloc(sizeof(struct mailbox));
    check(box != NULL);
    check(mbcf_barrier() == 0);

    if (mbcf_rank() == 0)
        pass_on(box, 0);
    check(mbcf_wait(&box->full, 0, -1) == 1);
    if (mbcf_rank() == 0)
        printf("the ranks add up to %d\n", box->token);
    else
        pass_on(box, box->token + mbcf_rank());

    check(mbcf_barrier() == 0);
    check(mbcf_finalize() == 0);
    return EXIT_SUCCESS;
}
