/* Touching fresh pages costs more than copying into them, so large buffers are mapped once and kept
 * in a list for each size class. There are four classes to each power of two. */
#include "common/base/buffer.h"

#include <pthread.h>
#include <stdio.h>
#include <sys/mman.h>

#include "common/base/util.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(address, size) ((void)0)
#endif

#define MAX_CACHED_BYTES (128 * MIB)
#define HUGE_PAGE_BYTES (2 * MIB)

enum {
    CLASS_COUNT = 4 * 64
};

static struct {
    pthread_mutex_t lock;
    size_t bytes;
    uint64_t returns;
    struct size_class {
        struct buffer *first;
        size_t count;
        size_t unused; /* the lowest `count` since the last trim */
        uint64_t last_return;
    } classes[CLASS_COUNT];
} cache = {.lock = PTHREAD_MUTEX_INITIALIZER};

static struct size_class *find_class(size_t size, size_t *capacity)
{
    unsigned shift = 61 - (unsigned)__builtin_clzl(size - 1);
    size_t steps = ((size - 1) >> shift) + 1; /* 5 to 8 */
    *capacity = steps << shift;
    return &cache.classes[(size_t)4 * shift + steps - 5];
}

static struct buffer *pop(struct size_class *class)
{
    struct buffer *buffer = class->first;
    if (buffer) {
        class->first = buffer->next_cached;
        class->count--;
        class->unused = MIN(class->unused, class->count);
        cache.bytes -= buffer->capacity;
    }
    return buffer;
}

static struct buffer *map(size_t capacity)
{
    void *data = mmap(NULL, capacity, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (data == MAP_FAILED) {
        perror("cannot map a buffer");
        abort();
    }
    if (capacity >= HUGE_PAGE_BYTES)
        madvise(data, capacity, MADV_HUGEPAGE);

    struct buffer *buffer = xmalloc(sizeof *buffer);
    buffer->data = data;
    buffer->capacity = capacity;
    return buffer;
}

static void unmap(struct buffer *buffer)
{
    ASAN_UNPOISON_MEMORY_REGION(buffer->data, buffer->capacity);
    munmap(buffer->data, buffer->capacity);
    free(buffer);
}

struct buffer *buffer_new(size_t size)
{
    struct buffer *buffer;

    if (size < BUFFER_LARGE) {
        buffer = xmalloc(sizeof *buffer + size);
        buffer->data = (uint8_t *)(buffer + 1);
        buffer->capacity = size;
    } else {
        size_t capacity;
        struct size_class *class = find_class(size, &capacity);
        pthread_mutex_lock(&cache.lock);
        buffer = pop(class);
        pthread_mutex_unlock(&cache.lock);
        if (!buffer)
            buffer = map(capacity);
        ASAN_UNPOISON_MEMORY_REGION(buffer->data, buffer->capacity);
    }
    atomic_init(&buffer->references, 1);
    return buffer;
}

struct buffer *buffer_ref(struct buffer *buffer)
{
    atomic_fetch_add_explicit(&buffer->references, 1, memory_order_relaxed);
    return buffer;
}

static void unmap_all(struct buffer *list)
{
    while (list) {
        struct buffer *next = list->next_cached;
        unmap(list);
        list = next;
    }
}

static void push(struct buffer **list, struct buffer *buffer)
{
    buffer->next_cached = *list;
    *list = buffer;
}

/* Of the classes that hold a buffer. */
static struct size_class *stalest_class(void)
{
    struct size_class *stalest = NULL;
    for (struct size_class *class = cache.classes; class < cache.classes + CLASS_COUNT; class ++) {
        if (class->count > 0 && (!stalest || class->last_return < stalest->last_return))
            stalest = class;
    }
    return stalest;
}

/* When the load changes, the sizes that it used before make room for those that it uses now. */
static void keep(struct buffer *buffer)
{
    size_t capacity;
    struct size_class *class = find_class(buffer->capacity, &capacity);
    struct buffer *evicted = NULL;

    ASAN_POISON_MEMORY_REGION(buffer->data, capacity);
    pthread_mutex_lock(&cache.lock);
    push(&class->first, buffer);
    class->count++;
    class->last_return = ++cache.returns;
    cache.bytes += capacity;
    while (cache.bytes > MAX_CACHED_BYTES)
        push(&evicted, pop(stalest_class()));
    pthread_mutex_unlock(&cache.lock);
    unmap_all(evicted);
}

void buffer_unref(struct buffer *buffer)
{
    if (!buffer || atomic_fetch_sub_explicit(&buffer->references, 1, memory_order_acq_rel) > 1)
        return;
    if (buffer->capacity < BUFFER_LARGE)
        free(buffer);
    else
        keep(buffer);
}

void buffer_trim(void)
{
    struct buffer *idle = NULL;

    pthread_mutex_lock(&cache.lock);
    for (size_t i = 0; i < CLASS_COUNT; i++) {
        struct size_class *class = &cache.classes[i];
        for (size_t left = class->unused; left > 0; left--)
            push(&idle, pop(class));
        class->unused = class->count;
    }
    pthread_mutex_unlock(&cache.lock);
    unmap_all(idle);
}
