/* MDIR: the cluster's directory, with the names of the SSS-PC programmer's guide.
 *
 * Call mbcf_init() first. After a call has failed, mbcf_error() says why.
 */
#ifndef SSSDIR_H
#define SSSDIR_H

#include "mbcf.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Each command returns 0 on success unless it says otherwise. */
#define MDIR_NOP           0

/* Registers a key, with the flags in subcomm and len bytes of contents at data, which may be NULL.
 * Memory from MDIR_ALLOC_MEM becomes the entry's, and any other is copied. ID 0 generates an ID,
 * whose 4 or 8 bytes go to flagp. Returns len, and at least 1; or -1 for lack of memory, -2 if the
 * key is taken, -3 if the table is full. */
#define MDIR_SET_U4        1
#define MDIR_SET_U8        2
#define MDIR_SET_STR       3

/* Replaces and frees the contents, and raises the flags in subcomm. */
#define MDIR_UPDATE_U4     41
#define MDIR_UPDATE_U8     42
#define MDIR_UPDATE_STR    43

/* Deletes entries and frees their contents. */
#define MDIR_DEL_ALL       4
#define MDIR_DEL_U4        5
#define MDIR_DEL_U8        6
#define MDIR_DEL_STR       7

/* Copies at most len bytes of the contents to data, and returns how many; or -2 if the entry is not
 * open, -5 if its owner is gone, -6 if its contents are unreadable, -7 if it is stopped, -100 if
 * there is none, -200 if it is another node's ID and not public. The Rmt forms find those too. */
#define MDIR_GET_U4        9
#define MDIR_GET_U8        10
#define MDIR_GET_STR       11
#define MDIR_RmtGET_U4     45
#define MDIR_RmtGET_U8     46

/* Fills the CL_QUERY_ENTRY of len bytes at data, and returns its size; or -100 or -200. */
#define MDIR_QUERY_U4      13
#define MDIR_QUERY_U8      14
#define MDIR_QUERY_STR     15
#define MDIR_RmtQUERY_U4   37
#define MDIR_RmtQUERY_U8   38

/* Raise and lower the open flag and the stop flag of the task's own entries. */
#define MDIR_OPEN_U4       17
#define MDIR_OPEN_U8       18
#define MDIR_OPEN_STR      19
#define MDIR_CLOSE_ALL     20
#define MDIR_CLOSE_U4      21
#define MDIR_CLOSE_U8      22
#define MDIR_CLOSE_STR     23
#define MDIR_STOP_ALL      24
#define MDIR_STOP_U4       25
#define MDIR_STOP_U8       26
#define MDIR_STOP_STR      27
#define MDIR_RESUME_ALL    28
#define MDIR_RESUME_U4     29
#define MDIR_RESUME_U8     30
#define MDIR_RESUME_STR    31

/* Has every node cache an ID, as they all do strings. */
#define MDIR_GOPUBLIC_U4   33
#define MDIR_GOPUBLIC_U8   34

/* Returns a pointer to len zeroed bytes for contents, or 0. */
#define MDIR_ALLOC_MEM     100

/* Frees the memory at data, unless it has become an entry's. */
#define MDIR_FREE_MEM      101

/* The bits of an entry's type. The first two also go in subcomm. */
#define MDIR_OPEN_FLAG     0x0100
#define MDIR_STOP_FLAG     0x0200
#define MDIR_TYPE_U4       0x0001
#define MDIR_TYPE_U8       0x0002
#define MDIR_TYPE_STR      0x0004
#define MDIR_TYPE_CACHE    0x1000
#define MDIR_TYPE_PUBLIC   0x2000
#define MDIR_TYPE_GNAME    0x4000

struct Mdir_pbox {
    unsigned int comm;
    unsigned int subcomm;
    unsigned int arg[2];  /* an ID. An 8-byte one has its low half first */
    unsigned char *namep; /* a C string of 1 to 255 bytes */
    int len;              /* contents are shorter than 128 KiB */
    unsigned char *data;
};
#define MDIR_PBOX struct Mdir_pbox

struct clname_query_block {
    OBJECT_NAME name[2]; /* the ID, or 0 for a string */
    int type;
    int dummy;
    int cur_node; /* the owner, for set_newtask() */
    OBJECT_NAME cur_task;
    char *contents_ptr; /* NULL if it has no contents. Only the owner may follow it */
};
#define CL_QUERY_ENTRY struct clname_query_block

/* Carries out a command, and waits until it is done. Any failure not listed above gives -1. */
long sss_mdir_request(const MDIR_PBOX *pbox, void *flagp);

/* The task's global name, which is generated if it has none. It has a name of only one size.
 * All ones is an error. */
unsigned int get_gnameU4(void);
unsigned long long get_gnameU8(void);

/* Names a task that has no global name yet, and returns the name. 0 generates one. */
unsigned int set_gnameU4(OBJECT_NAME taskname);

/* The parent's global name when it forked this process: 0 if it had none, and all ones if it had
 * one of the other size. These need no mbcf_init(). */
unsigned int get_gpnameU4(void);
unsigned long long get_gpnameU8(void);

/* The guide's layout for 32-bit tasks. No call takes it. */
struct Mdir_pbox32 {
    unsigned int comm, subcomm, arg[2], namep;
    int len;
    unsigned int data;
};
#define MDIR_PBOX32 struct Mdir_pbox32

#ifdef __cplusplus
}
#endif

#endif
