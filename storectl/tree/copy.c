/* `cp` and `mv`: which objects go where. */
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/cluster/classes.h"
#include "storectl/client/listing.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/interrupt.h"
#include "storectl/tree/copy_object.h"
#include "storectl/tree/transfer_pool.h"

#define MIN_PART_BYTES (5 * MIB)
#define MAX_PART_BYTES (5 * GIB)

struct tree_copy {
    struct object_name source; /* whose key is a folder, as is the target's */
    struct object_name target;
    const struct copy_options *options;
    struct key_walk walk;
};

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

static enum status next_object(void *arg, struct client *client, struct file_transfer *transfer,
                               struct error *error)
{
    return key_walk_next(&((struct tree_copy *)arg)->walk, client, transfer, error);
}

static enum status copy_listed(void *arg, struct client *client,
                               const struct file_transfer *transfer, uint64_t *bytes,
                               struct error *error)
{
    const struct tree_copy *tree = arg;
    struct object_name source = tree->source;
    struct object_name target = tree->target;

    if (strlen(transfer->key) != transfer->key_length || !starts_with(transfer->key, source.key))
        return error_set(error, STATUS_INVALID, "its key holds a NUL; copy it with an S3 client");

    SCOPED_STRING *key = xasprintf("%s%s", target.key, transfer->key + strlen(source.key));

    source.key = transfer->key;

    /* The object that stands for the folder itself has no name at the top of a bucket. */
    if (!key[0])
        return drop_folder_object(client, &source, tree->options, error);
    target.key = key;
    return copy_object(client, &source, &target, tree->options, bytes, error);
}

static enum status check_not_onto_itself(struct invocation *run, const struct copy_options *options)
{
    if (options->moves || (!options->storage_class && !options->version))
        return wrong_usage(run, "the source is the target; to change its class, use cp with "
                                "--storage-class");
    return STATUS_OK;
}

/* A copy that landed among the sources would be copied again, or replace one that is yet to go. */
static enum status check_apart(struct invocation *run, const struct tree_copy *tree)
{
    const char *source = tree->source.key;
    const char *target = tree->target.key;

    if (strcmp(tree->source.bucket, tree->target.bucket) != 0)
        return STATUS_OK;
    if (strcmp(source, target) == 0)
        return check_not_onto_itself(run, tree->options);
    if (starts_with(target, source))
        return wrong_usage(run, "the target lies inside the source");
    if (!starts_with(source, target))
        return STATUS_OK;

    SCOPED_STRING *clash = xasprintf("%s%s", source, source + strlen(target));
    SCOPED_LISTING listing = listing_start(tree->source.bucket, clash, false);
    json_auto_t *entries = NULL;

    TRY(listing_next(&listing, run->client, &entries, &run->error));
    if (json_array_size(entries) > 0)
        return error_set(&run->error, STATUS_CONFLICT,
                         "what is in %s would land inside the source; go through another folder",
                         clash);
    return STATUS_OK;
}

static enum status copy_tree(struct invocation *run, struct tree_copy tree)
{
    SCOPED_STRING *source = folder_prefix(tree.source.key);
    SCOPED_STRING *target = folder_prefix(tree.target.key);

    tree.source.key = source;
    tree.target.key = target;
    TRY(check_apart(run, &tree));

    struct transfer_work work = {tree.options->moves ? "mv" : "cp", next_object, copy_listed, &tree,
                                 tree.options->moves ? "Moved" : "Copied"};

    tree.walk = key_walk_start(tree.source.bucket, source);

    enum status status = transfer_pool_run(run, &work);

    if (status == STATUS_OK && tree.walk.count == 0)
        status = error_set(&run->error, STATUS_NOT_FOUND, "there is nothing in %s/%s",
                           tree.source.bucket, source);
    key_walk_free(&tree.walk);
    return status;
}

static enum status copy_one(struct invocation *run, const struct object_name *source,
                            struct object_name target, const struct copy_options *options)
{
    bool is_folder = !target.key[0] || target.key[strlen(target.key) - 1] == '/';
    const char *slash = strrchr(source->key, '/');
    const char *name = slash ? slash + 1 : source->key;
    SCOPED_STRING *key = xasprintf("%s%s", target.key, is_folder ? name : "");
    uint64_t bytes = 0;

    if (!name[0])
        return wrong_usage(run, "%s is a folder; add --recursive", run->arguments[0]);
    target.key = key;
    if (strcmp(source->bucket, target.bucket) == 0 && strcmp(source->key, key) == 0)
        TRY(check_not_onto_itself(run, options));
    interrupt_defer();

    enum status status = copy_object(run->client, source, &target, options, &bytes, &run->error);
    if (status != STATUS_OK)
        return error_set(&run->error, status, "%.100s to %.100s: %s", run->arguments[0],
                         run->arguments[1], run->error.message);
    if (option_given(run, "json")) {
        json_auto_t *copied = object_of("bucket", target.bucket, "key", key, NULL);

        set_number(copied, "size", (int64_t)bytes);
        print_json(copied);
    }
    return STATUS_OK;
}

static enum status take_options(struct invocation *run, struct copy_options *options)
{
    enum storage_class storage_class;

    options->version = option_text(run, "version");
    options->storage_class = option_text(run, "storage-class");
    options->part_bytes = MAX_PART_BYTES;
    TRY(option_size(run, "part-size", &options->part_bytes));
    if (options->part_bytes < MIN_PART_BYTES || options->part_bytes > MAX_PART_BYTES)
        return wrong_usage(run, "--part-size: a part is 5M to 5G");
    if (options->storage_class &&
        storage_class_parse(options->storage_class, &storage_class, &run->error) != STATUS_OK)
        return wrong_usage(run, "--storage-class: %s", run->error.message);
    if (options->version && option_given(run, "recursive"))
        return wrong_usage(run, "--version is for one object");
    if (option_given(run, "parallel") && !option_given(run, "recursive"))
        return wrong_usage(run, "--parallel goes with --recursive");
    return STATUS_OK;
}

/* Other tools' `cp` also uploads and downloads. */
static enum status refuse_local_path(struct invocation *run, const char *name, bool is_source)
{
    bool is_lone_file =
        is_source && !strchr(name, '/') && !option_given(run, "recursive") && path_exists(name);

    if (is_lone_file || (name[0] && strchr("./~", name[0])))
        return wrong_usage(run, "'%s' is not in the cluster; for a file, use `storectl %s`", name,
                           is_source ? "put" : "get");
    return STATUS_OK;
}

static enum status copy_or_move(struct invocation *run, struct copy_options options)
{
    bool recursive = option_given(run, "recursive");
    struct tree_copy tree = {.options = &options};

    TRY(take_options(run, &options));
    TRY(refuse_local_path(run, run->arguments[0], true));
    TRY(refuse_local_path(run, run->arguments[1], false));
    TRY(object_name_parse(run, run->arguments[0], !recursive, &tree.source));
    TRY(object_name_parse(run, run->arguments[1], false, &tree.target));
    TRY(remote_connect(run));
    return recursive ? copy_tree(run, tree) : copy_one(run, &tree.source, tree.target, &options);
}

enum status run_cp(struct invocation *run)
{
    return copy_or_move(run, (struct copy_options){0});
}

enum status run_mv(struct invocation *run)
{
    return copy_or_move(run, (struct copy_options){.moves = true});
}
