#include "repaird/events/library.h"

#include <dlfcn.h>
#include <pthread.h>
#include <string.h>

static enum status load(const char *file, const struct library_function *functions, size_t count,
                        struct error *error)
{
    void *library = dlopen(file, RTLD_NOW | RTLD_LOCAL);

    if (!library)
        return error_set(error, STATUS_UNSUPPORTED, "install %s on each host that runs repaird: %s",
                         file, dlerror());
    for (size_t i = 0; i < count; i++) {
        void *address = dlsym(library, functions[i].name);

        if (!address)
            return error_set(error, STATUS_UNSUPPORTED, "%s is too old: it lacks %s", file,
                             functions[i].name);
        memcpy(functions[i].pointer, &address, sizeof address);
    }
    return STATUS_OK;
}

enum status library_load(const char *file, const struct library_function *functions, size_t count,
                         bool *is_loaded, struct error *error)
{
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

    pthread_mutex_lock(&lock);
    enum status status = *is_loaded ? STATUS_OK : load(file, functions, count, error);
    *is_loaded = status == STATUS_OK;
    pthread_mutex_unlock(&lock);
    return status;
}
