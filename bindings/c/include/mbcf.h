/* MBCF: remote memory operations, with the names of the SSS-PC programmer's guide.
 *
 * Link with -lmbcf. Any thread may make any call. After a call has failed, mbcf_error() says why.
 * "Exported memory" is memory from mbcf_alloc(). Times are in milliseconds, and a negative one has
 * no end.
 */
#ifndef MBCF_H
#define MBCF_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef uint32_t ubyte4;
typedef uint32_t UBYTE4;
typedef unsigned long long UBYTE8;

/* A physical task number, or a 4-byte cluster ID. */
typedef unsigned int OBJECT_NAME;

/* A logical address in a task. It is not a pointer: see mbcf_addr() and mbcf_ptr(). */
typedef uint64_t mbcf_addr_t;

/* ---- The task and its job ---- */

/* Attaches to the node's daemon and waits for the job's other ranks. A program that no launcher
 * started, or that a task forked, is a job of one. Returns 0 or -1. */
int mbcf_init(void);

/* Fences, detaches and frees all exported memory. It waits for no other rank. Returns 0 or -1. */
int mbcf_finalize(void);

/* Logical task i is rank i, and all ranks share one key. Both return -1 with no task. */
int mbcf_rank(void);
int mbcf_size(void);

/* Waits until this task's operations have ended. Returns 0, or -1 if one that had no status word
 * has failed since the last fence. */
int mbcf_fence(void);

/* Fences, then waits for every rank to do so. Returns 0, or -1 as a fence does or if a rank has
 * gone. */
int mbcf_barrier(void);

/* The cause and cure of this thread's last failed call. It lasts until the next failure. */
const char *mbcf_error(void);

/* This task's node (or -1), its physical task number (or 0) and its key. */
int get_pnid(void);
OBJECT_NAME get_taskname(void);
unsigned int get_accesskey(void);

/* Changes the key, which shuts out holders of the old one, ranks included. Returns 0 or -1. */
int set_accesskey(unsigned int key);

/* Returns a task's logical number, giving it the lowest free one if it has none; or -1. */
int set_newtask(int node, OBJECT_NAME task);

/* Frees a logical number. Returns 0 or -1. */
int del_task(int ltask);

/* ---- Exported memory ---- */

/* Zeroed memory that peers can reach, aligned to 64 bytes; or NULL. Ranks that allocate and free
 * the same sizes in the same order get the same logical addresses. */
void *mbcf_alloc(size_t len);

/* Frees a block once this task's operations on it have ended. Returns 0, or -1 if it is no block. */
int mbcf_free(const volatile void *block);

/* The logical address of exported memory, or 0. */
mbcf_addr_t mbcf_addr(const volatile void *pointer);

/* The pointer to one of this task's logical addresses, or NULL. */
void *mbcf_ptr(mbcf_addr_t addr);

/* ---- Calls that block ---- */

/* Each acts on the address `at` in the task `ltask`: a rank, a number from set_newtask() for a task
 * that has this one's key, or -1 for this task. The caller's own data may lie anywhere, and have any
 * length. They return 0 once they have taken effect, or else an MBCF_ERR_ status. */
int mbcf_put(int ltask, mbcf_addr_t at, const void *from, size_t len);
int mbcf_get(int ltask, mbcf_addr_t at, void *to, size_t len);

/* Atomics on a 64-bit word at a multiple of 8. Its old value goes to *old, unless that is NULL.
 * mbcf_compare_swap() has stored `value` if the old value is `expected`. */
int mbcf_fetch_add(int ltask, mbcf_addr_t at, uint64_t amount, uint64_t *old);
int mbcf_swap(int ltask, mbcf_addr_t at, uint64_t value, uint64_t *old);
int mbcf_compare_swap(int ltask, mbcf_addr_t at, uint64_t expected, uint64_t value, uint64_t *old);

/* ---- Statuses ---- */

/* The cause and cure of a status, from a call or in a status word. The text is never freed. */
const char *mbcf_strerror(int status);

/* Nothing was sent: see mbcf_send(). */
#define MBCF_ERR_LOST                      (-2)
#define MBCF_ERR_CHAIN                     (-3)
#define MBCF_ERR_LENGTH                    (-4)
#define MBCF_ERR_NOT_EXPORTED              (-5)
#define MBCF_ERR_LTASK                     (-6)
#define MBCF_ERR_NO_TASK                   (-8)
#define MBCF_ERR_KERNEL                    (-13)
#define MBCF_ERR_COMMAND                   (-14)

/* The operation was refused or lost. Where the guide gives a command's failure the value -1, -2, -3
 * or -13, a status word holds that instead. */
#define MBCF_ERR_THROTTLED                 (-31)
#define MBCF_ERR_NO_SUCH_TASK              (-32)
#define MBCF_ERR_WRONG_KEY                 (-33)
#define MBCF_ERR_OUT_OF_RANGE              (-34)
#define MBCF_ERR_NO_RIGHTS                 (-35)
#define MBCF_ERR_MISALIGNED                (-36)
#define MBCF_ERR_BAD_LENGTH                (-37)
#define MBCF_ERR_BAD_OPCODE                (-38)
#define MBCF_ERR_FULL                      (-39)
#define MBCF_ERR_CANCELLED                 (-40)
#define MBCF_ERR_EMPTY                     (-41)
#define MBCF_ERR_NOT_INITIALISED           (-42)
#define MBCF_ERR_CORRUPT_QUEUE             (-43)
#define MBCF_ERR_TOO_LARGE                 (-44)
#define MBCF_ERR_BAD_SIGNAL                (-45)
#define MBCF_ERR_SIGNAL_BUSY               (-46)
#define MBCF_ERR_SIGNAL_QUEUE_FULL         (-47)
#define MBCF_ERR_STOPPED                   (-48)
#define MBCF_ERR_UNSUPPORTED               (-49)
#define MBCF_ERR_PRIVILEGED                (-50)
#define MBCF_ERR_OVERLOADED                (-51)
#define MBCF_ERR_INTERRUPTED               (-52)
#define MBCF_ERR_BAD_LOCAL_ADDRESS         (-53)
#define MBCF_ERR_UNREACHABLE               (-54)
#define MBCF_ERR_PEER_LOST                 (-55)
#define MBCF_ERR_PEER_RESET                (-56)
#define MBCF_ERR_DAEMON_GONE               (-57)
#define MBCF_ERR_BAD_REPLY                 (-58)
#define MBCF_ERR_RESULT_LOST               (-59)
#define MBCF_ERR_AFTER_LOSS                (-70)
#define MBCF_ERR_TOO_MANY_PEERS            (-71)

/* ---- Commands ---- */

#define MBCF_NOP                           0x01
#define MBCF_CLOSE                         0x02
#define MBCF_BLKWRITE                      0x04
#define MBCF_BLKWRITE_STAT                 0x14
#define MBCF_WRITE                         0x05
#define MBCF_WRITE_STAT                    0x15
#define MBCF_READ                          0x06
#define MBCF_READ_STAT                     0x16
#define MBCF_WRITE_F                       0x07
#define MBCF_WRITE_F_STAT                  0x17
#define MBCF_FIFO                          0x08
#define MBCF_FIFO_STAT                     0x18
#define MBCF_SIGNAL                        0x09
#define MBCF_SIGNAL_STAT                   0x19
#define MBCF_SWAP                          0x0a
#define MBCF_SWAP_STAT                     0x1a
#define MBCF_CMP_SWAP                      0x0b /* swaps only if the word is ZERO: see _ANY */
#define MBCF_CMP_SWAP_STAT                 0x1b
#define MBCF_FETCH_ADD                     0x0c
#define MBCF_FETCH_ADD_STAT                0x1c
#define MBCF_ZBUF_PACK24                   0x0d
#define MBCF_ZBUF_PACK24_STAT              0x1d
#define MBCF_ZBUF_PACK                     0x0e
#define MBCF_ZBUF_PACK_STAT                0x1e
#define MBCF_ZBUF_PACK8                    0x0e
#define MBCF_ZBUF_PACK8_STAT               0x1e
#define MBCF_USER_RESUME                   0x41
#define MBCF_USER_RESUME_STAT              0x51
#define MBCF_USER_STOP                     0x42
#define MBCF_USER_STOP_STAT                0x52
#define MBCF_STREAM_READ                   0x46
#define MBCF_STREAM_READ_STAT              0x56
#define MBCF_STREAM                        0x47
#define MBCF_STREAM_STAT                   0x57
#define MBCF_FIFOe_NORMAL                  0x48
#define MBCF_FIFOe_NORMAL_STAT             0x58
#define MBCF_FIFOe_RETRY                   0x49
#define MBCF_FIFOe_RETRY_STAT              0x59
#define MBCF_STREAMe_NORMAL                0x4a
#define MBCF_STREAMe_NORMAL_STAT           0x5a
#define MBCF_STREAMe_RETRY                 0x4b
#define MBCF_STREAMe_RETRY_STAT            0x5b
#define MBCF_LOGICALop                     0x4f
#define MBCF_LOGICALop_STAT                0x5f

/* Kernel commands, which only root's tasks may send. */
#define MBCF_WTASKQ                        0x81
#define MBCF_WTASKQ_STAT                   0x91
#define MBCF_TASK_END                      0x82
#define MBCF_BLKWRITE_CTX                  0x84
#define MBCF_BLKWRITE_CTX_STAT             0x94
#define MBCF_WRITE_CTX                     0x85
#define MBCF_WRITE_CTX_STAT                0x95
#define MBCF_K_CMP_SWAP                    0x8b
#define MBCF_K_CMP_SWAP_STAT               0x9b
#define MBCF_KERNEL_RESUME                 0xc1
#define MBCF_KERNEL_RESUME_STAT            0xd1
#define MBCF_KERNEL_STOP                   0xc2
#define MBCF_KERNEL_STOP_STAT              0xd2

/* Not in the guide. The first swaps if the word equals addr3. The second writes, then adds addr3 to
 * the 64-bit word at addr2. */
#define MBCF_CMP_SWAP_ANY                  0x4c
#define MBCF_CMP_SWAP_ANY_STAT             0x5c
#define MBCF_WRITE_ADD                     0x4d
#define MBCF_WRITE_ADD_STAT                0x5d

/* The guide gives these a code and no meaning. They are refused; only Rust tasks migrate. */
#define MBCF_UPDATE                        0x43
#define MBCF_INVALIDATE                    0x44
#define MBCF_MIGRATION                     0x83

/* Flags to OR into a command. */
#define MBCF_STAT                          0x00000010 /* makes the _STAT form */
#define MBCF_REPLY_ON_FAILURE              0x00000020 /* store only a negative status */
#define MBCF_DEBUG_DISP                    0x00001000 /* both ends log it */
#define MBCF_ENROLL_ON_DEMAND              0x00002000 /* ask for a logical number in the target */
#define MBCF_TASK_WAKEUP                   0x00004000 /* end the target's conditional_sleep() */
#define MBCF_NO_FLOW_CONTROL               0x00008000 /* it may be lost, repeated or reordered */
#define MBCF_STADDR_IN_PBOX                0x00400000 /* the status goes to status_addr */
#define MBCF_PBOX_LINK_FLAG                0x00800000 /* the chain goes on at next */
#define MBCF_MULTI_PACKET_FLAG             0x01000000 /* the same */
#define MBCF_MULTIPACKET_FLAG              MBCF_MULTI_PACKET_FLAG
#define MBCF_REPORT_UNBLOCK                0x00000800 /* see mbcf_sigblock() */
#define MBCF_EMB_LEVEL_MASK                0x00070000
#define MBCF_EMB_LEVEL_SHIFT               16
#define MBCF_EMB_LEVEL(level)              ((level) << MBCF_EMB_LEVEL_SHIFT)

/* The guide's masks and its protocol's own bits. No PBox needs them. */
#define MBCF_PROT_ACK_MASK                 0x00080000
#define MBCF_PROT_W_REPLY                  0x00100000
#define MBCF_PROT_R_REPLY                  0x00200000
#define MBCF_PROT_A_REPLY                  0x00300000
#define MBCF_PROT_REPLY_MASK               0x00300000
#define MBCF_SB_CONT                       0x02000000
#define MBCF_SB_RESET                      0x04000000
#define MBCF_RETRY_WAIT_CANCEL             0x08000000
#define MBCF_SB_ACK                        0x10000000
#define MBCF_SB_RETRY                      0x20000000
#define MBCF_RETRY_MASK                    0x40000000
#define MBCF_STICKY_MASK                   0x80000000
#define MBCF_ACTION_MASK                   0x0000ffff
#define MBCF_ACTION_MASK2                  0x00001fff
#define MBCF_ACTION_MASK3                  0x00000fff
#define MBCF_ACTION_MASK2SEND              0x00000fdf
#define MBCF_USER_SEND_MASK                0x000fff7f
#define MBCF_SEND_MASK                     0x000fffff
#define MBCF_ATTRIBUTE_MASK                0xc00f0000

/* The guide's limits. None binds a caller here, since the library splits. */
#define MBCF_MAX_DATA_LEN                  1440
#define MBCF_MAX_DATA_LEN_DIRECT           1472
#define MBCF_MULTI_PACKET_LIMIT            16

/* The most data in a FIFO, STREAM, SIGNAL or WTASKQ record. */
#define MBCF_MAX_RECORD                    65536

/* For addr2 of MBCF_LOGICALop. */
#define MBCF_LOGICAL_NOP                   0
#define MBCF_LOGICAL_AND                   1
#define MBCF_LOGICAL_OR                    2
#define MBCF_LOGICAL_XOR                   3
#define MBCF_LOGICAL_NOT                   4
#define MBCF_LOGICAL_NAND                  5
#define MBCF_LOGICAL_NOR                   6
#define MBCF_LOGICAL_XNOR                  7

/* One operation. Fields that its command does not use need not be set. */
struct Mbcf_pbox {
    int ltask;               /* the target's logical number, or -1 for this task */
    unsigned int key;        /* the target's key */
    unsigned int comm;       /* a command and flags */
    unsigned int len;        /* bytes */
    mbcf_addr_t addr;        /* in the target */
    mbcf_addr_t addr2;       /* WRITE_F: the flag. ZBUF: the depths. LOGICALop: the opcode.
                                SIGNAL: the offset. FETCH_ADD: where in this task the old value
                                goes, or 0 */
    mbcf_addr_t addr3;       /* WRITE_F: the flag's value. CMP_SWAP_ANY: the expected value.
                                WRITE_ADD: the amount */
    unsigned char *data;     /* what to send, from anywhere. The reads and swaps store their result
                                here, so theirs must be exported memory */
    struct Mbcf_pbox *next;  /* with a link flag: the next of the chain, or NULL */
    mbcf_addr_t status_addr; /* with MBCF_STADDR_IN_PBOX: the status word in this task, or 0 */
    int src_ctx;             /* ignored: the data is always the sender's own */
    int dst_ctx;             /* the CTX writes: the physical task to write in */
};
#define MBCF_PBOX struct Mbcf_pbox

/* Sends a PBox or a chain. The PBoxes and the data that they send can be reused when it returns.
 *
 * A _STAT command zeroes its status word, which becomes positive on success and negative on failure.
 * That word is exported memory: status_addr, or else flagp for the first PBox, or else none.
 * WITHOUT _STAT NO STATUS WORD IS WRITTEN, even if one is given, so a wait for it never ends.
 *
 * Returns 44 for each PBox plus the bytes sent, or one of these, having sent nothing:
 *    -2  an earlier operation to the target was lost, and had no status word to say so
 *    -3  the chain loops
 *    -4  len is negative or too long, or data is NULL
 *    -5  a result or the status word is not in exported memory
 *    -6  no task has the number ltask
 *    -8  this process has no task, or its daemon has gone
 *   -13  a kernel command, from a task that is not root's
 *   -14  pbox is NULL, or comm is not a command
 * A chain may have been sent in part if the loss or the daemon's end came during the call. */
int mbcf_send(const MBCF_PBOX *pbox, volatile int *flagp);
int sss_mbsend_pbox(const MBCF_PBOX *pbox, volatile int *flagp);

/* Sends one PBox as MBCF_WRITE, or with flagp as MBCF_WRITE_STAT, whatever its comm. */
int write_taskdata(const MBCF_PBOX *pbox, volatile int *flagp);

/* ---- Waiting ---- */

/* Waits until MBCF has changed an exported word from `old`. Unlike a bare loop, it gives up the
 * core and orders the reads after it. Returns 1, 0 if the time ran out, or -1. */
int mbcf_wait(const volatile int *word, int old, int timeout);

/* Sleeps. With TASK_WAKEUP_MBCF, a command with MBCF_TASK_WAKEUP ends the sleep, even one that came
 * before it. Returns 1 if one did, 0 if the time ran out, or -1. */
#define TASK_WAKEUP_MBCF 1
int conditional_sleep(int timeout, unsigned int condition);

/* How many operations have been sent at one level, and how many have ended. The counts wrap. */
#define LEVEL_OF_EMB 8
struct Emb_struct {
    unsigned int w_req_count; /* writes, and all else that returns no data */
    unsigned int w_rpl_count;
    unsigned int r_req_count; /* READ and STREAM_READ */
    unsigned int r_rpl_count;
    unsigned int a_req_count; /* the swaps and FETCH_ADD */
    unsigned int a_rpl_count;
};
#define EMB_STRUCT struct Emb_struct

/* Copies out the counters of a level. Returns 0 or -1. */
int mbcf_emb(int level, EMB_STRUCT *counters);

/* ---- FIFOs and streams ---- */

/* A ring buffer, in which one byte stays free. It lies in exported memory at a multiple of 16. */
struct Mb_fifo {
    volatile mbcf_addr_t top;  /* the buffer's start. Bit 0: cancelled. Bit 1: senders may enrol.
                                  0 or all ones: not in use */
    mbcf_addr_t bottom;        /* its end */
    volatile mbcf_addr_t head; /* where the reader goes on */
    volatile mbcf_addr_t tail; /* where the writer goes on */
};
#define MB_FIFO struct Mb_fifo
#define MB_STREAM struct Mb_fifo

/* What precedes the data of a record, in a FIFO or in a signal's buffer. */
struct Mb_record {
    int ltask; /* -2 if the sender is to be enrolled, else -1. set_newtask() gives its number */
    int node;
    OBJECT_NAME task;
    unsigned int len;
};
#define MB_RECORD struct Mb_record

#define MB_FIFO_NORMAL 0
#define MB_FIFO_ENROLL_ON_DEMAND 2

/* Makes an empty queue in `size` bytes of exported memory at `top`; both are multiples of 4.
 * Returns 0 or -1. */
int mb_fifo_init(MB_FIFO *fifop, void *top, ubyte4 size);
int mb_fifo_init_with_type(MB_FIFO *fifop, void *top, ubyte4 size, ubyte4 type);
int mb_stream_init(MB_STREAM *streamp, void *top, ubyte4 size);

/* Takes the oldest record, without waiting. Any of the three pointers to its sender may be NULL;
 * *ltask_p is -1 for a sender that has no logical number. Returns the length, or
 *   -1  the FIFO is empty
 *   -2  it is not usable, a pointer is wrong, or it is empty and the daemon has gone
 *   -3  the record is longer than `size`, and stays */
int mb_fifo_read(MB_FIFO *fifop, int *ltask_p, int *src_node_p, OBJECT_NAME *src_task_p, void *buf,
                 ubyte4 size);

/* The same, for a FIFO whose buffer lies `offset` bytes from where its header says. */
int mb_fifo_read_offset(MB_FIFO *fifop, void *buf, ubyte4 size, int offset);

/* Takes the oldest MBCF_WTASKQ, MBCF_CLOSE or MBCF_TASK_END from the task queue. The first gives
 * its sender a logical number, and the others free it. Returns as mb_fifo_read() does. */
int mbcf_taskq_read(unsigned int *comm_p, int *ltask_p, void *buf, ubyte4 size, int timeout);

/* ---- Signals ---- */

/* A signal's type is an invoke type, a data type and perhaps the enrol bit. */
#define MB_SIGNAL_INVOKE_TYPE_MASK         0x0f
#define MB_SIGNAL_NONE                     0x00 /* refuse every signal */
#define MB_SIGNAL_POLLING                  0x01 /* only store the data */
#define MB_SIGNAL_ULS_INVOKE               0x02 /* run uls */
#define MB_SIGNAL_DSP_BY_ULS               0x03 /* run uls, which may run dsp */
#define MB_SIGNAL_DSP_INVOKE               0x04 /* run dsp */
#define MB_SIGNAL_SSP_INVOKE               0x05 /* run the handler that the first word numbers */
#define MB_SIGNAL_MEMW_SSP                 0x06 /* the same, storing bare data at the offset */
#define MB_SIGNAL_SSP_MEMW_SSP             MB_SIGNAL_MEMW_SSP
#define MB_SIGNAL_DATAOP_TYPE_MASK         0xf0
#define MB_SIGNAL_NONW                     0x00 /* store nothing */
#define MB_SIGNAL_QUEW                     0x10 /* append a record to the FIFO at address */
#define MB_SIGNAL_MEMW                     0x20 /* store a record at address */
#define MB_SIGNAL_MEMW_OFFSET              0x30 /* store it at the sender's offset from there */
#define MB_SIGNAL_ENROLL_ON_DEMAND         0x100
#define MB_SIGNAL_ENROLL_on_DEMAND         MB_SIGNAL_ENROLL_ON_DEMAND

/* For freq: what becomes of a signal while the handler of an earlier one has not returned. */
#define MBCF_SIGNAL_EVERY_TIME_BLK         0 /* it is refused */
#define MBCF_SIGNAL_FIRST_ONLY_BLK         1 /* the same */
#define MBCF_SIGNAL_EVERY_TIME_NONBLK      2 /* the handler runs for it in its turn */
#define MBCF_SIGNAL_FIRST_ONLY_NONBLK      3 /* mb_signal_flag_reset() tells of it */

struct Mb_signal;

/* A handler: int handler(char *dataopp, MB_SIGNAL *sigp, int arg0). They run one at a time on a
 * thread of the library's, may make any call, and must return: no longjmp, and no exception. Before
 * C23, dataopp may be any kind of pointer, as in the guide. */
#if defined(__cplusplus) || (defined(__STDC_VERSION__) && __STDC_VERSION__ > 201710L)
typedef int (*mbcf_handler_t)(char *dataopp, struct Mb_signal *sigp, int arg0);
#else
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wstrict-prototypes"
typedef int (*mbcf_handler_t)();
#pragma GCC diagnostic pop
#endif

/* It lies in exported memory at a multiple of 32. */
struct Mb_signal {
    volatile unsigned int type;
    unsigned int freq;
    mbcf_handler_t dsp; /* peers can write these two, so never call through them */
    mbcf_handler_t uls;
    mbcf_addr_t address;
    volatile int count; /* signals accepted. When it moves, the data has been stored */
    volatile int last_node;
    volatile unsigned int last_task;
    volatile unsigned int unhandled; /* the library's own */
    uint64_t size;                   /* of the buffer at address */
};
#define MB_SIGNAL struct Mb_signal

/* Sets up a signal. `address` is mbcf_addr() of its FIFO or buffer. Returns 0 or -1. */
int mb_signal_init(MB_SIGNAL *sigp, ubyte4 type, ubyte4 freq, mbcf_handler_t dsp,
                   mbcf_handler_t uls, mbcf_addr_t address);

/* For a handler that has finished. Returns -1 if more has come and it should go round again, 0 if
 * the next signal will get a new call, and -2 for a bad signal or offset.
 *
 * Later signals store their data `offset` bytes, a multiple of 4, into the buffer that mb_signal_init()
 * was given. A FIFO does not move. */
int mb_signal_flag_reset(MB_SIGNAL *sigp, ubyte4 offset);

/* The same, for a call with a third argument as in the guide's sample. With -1, *arg0 becomes that of
 * the signal to handle next, if the type is MB_SIGNAL_QUEW or MB_SIGNAL_MEMW. */
int mb_signal_flag_reset_arg(MB_SIGNAL *sigp, ubyte4 offset, int *arg0);
#define MBCF_FOURTH(a, b, c, d, ...) d
#define mb_signal_flag_reset(...)                                                                  \
    MBCF_FOURTH(__VA_ARGS__, mb_signal_flag_reset_arg, mb_signal_flag_reset, mb_signal_flag_reset, \
                0)(__VA_ARGS__)

/* For the uls of a MB_SIGNAL_DSP_BY_ULS signal: runs its dsp. Returns 0 or -1. */
int mb_signal_run_dsp(MB_SIGNAL *sigp);

/* Lets senders choose a handler. Returns its number, counting from 0, or -1. */
int mbcf_register_handler(mbcf_handler_t handler);

/* Set and clear bits of the task's mask. While any is set, signals are accepted with status 2 and
 * their handlers wait. `name` must be this task's own. They return 0 or -1.
 *
 * A status of 2 stays, unless the signal was sent with MBCF_REPORT_UNBLOCK. It then becomes 1 once a
 * target that uses this library has cleared its mask, or negative if the target goes. */
int mbcf_sigblock(unsigned int mask);
int mbcf_sigunblock(unsigned int mask);
int mbcf_sigunblock2(unsigned int mask, OBJECT_NAME name);

/* ---- The guide's layouts for 32-bit tasks. No call takes them. ---- */

struct Mbcf_pbox32 {
    int ltask;
    unsigned int key, comm, len, addr, addr2, addr3, data, next, status_addr;
};
#define MBCF_PBOX32 struct Mbcf_pbox32

struct Mb_fifo32 {
    unsigned int top, bottom, head, tail;
};
#define MB_FIFO32 struct Mb_fifo32

struct Mb_signal32 {
    unsigned int type, freq, dsp, uls, address;
    int count, last_node;
    unsigned int last_task;
};
#define MB_SIGNAL32 struct Mb_signal32

#ifdef __cplusplus
}
#endif

#endif
