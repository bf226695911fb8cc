/* What the scenarios share. They are compiled both as C and as C++. */
#ifndef CHECK_H
#define CHECK_H

#define _DEFAULT_SOURCE 1
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "mbcf.h"
#include "sssdir.h"

#define EQUAL(got, want) equal((long long)(got), (long long)(want), #got, __FILE__, __LINE__)
#define CHECK(truth) EQUAL((truth) ? 1 : 0, 1)
#define NEW(type, count) ((type *)exported(sizeof(type) * (count)))

/* Only a hang takes this many milliseconds. */
enum { HANG = 40000 };

/* In a job of two: this rank, and the other. */
extern int rank, peer;

/* An exported word for statuses. */
extern volatile int *status;

void equal(long long got, long long want, const char *what, const char *file, int line);
void *exported(size_t len);
void barrier(void);

/* An operation on the peer's twin of `target`. Fields that it does not set hold rubbish. */
MBCF_PBOX operation(unsigned int comm, const volatile void *target, const void *data, size_t len);

/* Waits for a word to leave 0, without calling the library. */
int spin(const volatile int *word);

/* Sends a _STAT command, and returns its status. */
int ask(MBCF_PBOX pbox);

/* Each of these is a test of the same name. */
#define SCENARIOS(X)                                                                               \
    X(writes_and_reads) X(atomics) X(logic_and_pixels) X(long_data) X(chains) X(emb_counters)      \
    X(memory) X(threads) X(fifos) X(streams) X(enrolment) X(signal_types) X(signal_conditions)     \
    X(signal_masks) X(task_table) X(task_commands) X(wakeup) X(entries) X(ids) X(contents)         \
    X(global_names) X(bad_sends) X(bad_arguments) X(failures) X(forks) X(exit_without_finalize)    \
    X(unprivileged) X(daemon_killed) X(losses) X(blocking_calls) X(signal_unblocking)              \
    X(signal_resets)
#define DECLARE(name) void name(void);
SCENARIOS(DECLARE)

#endif
