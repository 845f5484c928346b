/* Sharing a kernel's rows among threads. `share` in native.py is the way in. */

#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <time.h>

typedef int64_t count;

/* A kernel works on the rows from `first` to `last` of a job, and returns 0 if memory is short. */
typedef int (*Kernel)(const void *job, count first, count last);
/* OpenMP's entry to a parallel region, GOMP_parallel: a function, its data, a number of threads, and flags. */
typedef void (*Region)(void (*)(void *), void *, unsigned, unsigned);

/* On a busy machine a region waits for threads that have no core. One that takes this many seconds longer than its
 * caller would have alone is followed by a rest from regions, of so many times the loss but at most the longest. */
static const double NOTABLE_LOSS = 1e-3, REST_PER_LOSS = 8, LONGEST_REST = 1;
enum { MOST_OWN_THREADS = 16, STACK_BYTES = 1 << 22 };

static _Atomic double rest_until;

typedef struct {
    Kernel kernel;
    const void *job;
    count rows, grain;
    pthread_t caller;
    _Atomic count taken, taken_from_end;
    _Atomic int failed;
    count callers_rows;
    double callers_seconds;
} Task;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* Takes runs of `grain` rows until none is left. The runs are the same for any number of threads, and so are the results.
 * The caller starts at the first and the others at the last, so that rows tend to stay in one core's cache from job to job. */
static void work(void *shared) {
    Task *task = shared;
    const int is_caller = pthread_equal(pthread_self(), task->caller);
    const count runs = (task->rows + task->grain - 1) / task->grain;
    const double started = now();
    count done = 0;
    for (count own = 0; atomic_fetch_add(&task->taken, 1) < runs; own++) {
        const count first = task->grain * (is_caller ? own : runs - 1 - atomic_fetch_add(&task->taken_from_end, 1));
        const count last = first + task->grain < task->rows ? first + task->grain : task->rows;
        if (!task->kernel(task->job, first, last)) task->failed = 1;
        done += last - first;
    }
    if (is_caller) task->callers_rows = done, task->callers_seconds = now() - started;
}

static void *work_as_thread(void *shared) {
    work(shared);
    return 0;
}

static void in_own_threads(Task *task, count threads) {
    pthread_t others[MOST_OWN_THREADS];
    pthread_attr_t settings;
    pthread_attr_init(&settings);
    pthread_attr_setstacksize(&settings, STACK_BYTES);
    count made = 0;
    while (made + 1 < threads && made < MOST_OWN_THREADS && (made + 1) * task->grain < task->rows &&
           !pthread_create(others + made, &settings, work_as_thread, task))
        made++;
    work(task);
    while (made) pthread_join(others[--made], 0);
    pthread_attr_destroy(&settings);
}

static void in_region(Task *task, Region region, count threads) {
    const double started = now();
    if (started < rest_until) {
        work(task);
        return;
    }
    region(work, task, threads, 0);
    const double ended = now(), alone = task->callers_rows ? task->callers_seconds * task->rows / task->callers_rows : 0;
    const double loss = ended - started - alone, rest = REST_PER_LOSS * loss;
    if (loss > NOTABLE_LOSS) rest_until = ended + (rest < LONGEST_REST ? rest : LONGEST_REST);
}

/* Runs a kernel on all the rows, in OpenMP's threads if there is a `region`. Returns 0 if memory was short. */
int share(Region region, count threads, Kernel kernel, const void *job, count rows, count grain) {
    Task task = {.kernel = kernel, .job = job, .rows = rows, .grain = grain, .caller = pthread_self()};
    if (threads < 2 || rows <= grain) work(&task);
    else if (region) in_region(&task, region, threads);
    else in_own_threads(&task, threads);
    return !task.failed;
}
