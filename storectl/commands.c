#include "storectl/commands.h"

#include "common/base/util.h"

#define OPTIONS(...) ((const struct option_spec[]){__VA_ARGS__, {0}})
#define FLAG(name, help)        \
    {                           \
        name, NULL, help, false \
    }
#define VALUE(name, value, help) \
    {                            \
        name, value, help, false \
    }
#define LIST(name, value, help) \
    {                           \
        name, value, help, true \
    }

#define JSON FLAG("json", "print JSON")
#define WAIT FLAG("wait", "return when the work is done, and show its progress")
#define CANCEL FLAG("cancel", "stop draining, and take writes again")
#define FORCE FLAG("force", "go ahead even if stripes are lost by it")
#define CAPACITY VALUE("capacity", "SIZE", "use only this much of the file system")
#define VERSION VALUE("version", "ID", "this version, not the latest")
#define SITE VALUE("dir", "DIR", "the directory that init made ($STRIPESTORE_DIR)")
#define KMS LIST("kms", "KEY=VALUE", "in place of a setting of [kms], such as token_file=FILE")
#define LAYOUT VALUE("layout", "L", "the layout of new buckets (rs:4+2)")
#define CATALOG VALUE("catalog", "URL", "sqlite:PATH or postgresql://... (SQLite, in DIR/catalog/)")
#define SETTINGS LIST("set", "SECTION.KEY=VALUE", "a setting for the daemons' config files")
#define QUOTA                                                \
    VALUE("size", "SIZE", "the most bytes; 0 for no limit"), \
        VALUE("objects", "N", "the most object versions; 0 for no limit")
#define LABELS LIST("label", "LABEL[=DISK]", "the label of that disk, or of all the others")
#define COPYING                                                                             \
    FLAG("recursive", "both KEYs are folders: take every object under the first"),          \
        VALUE("storage-class", "CLASS", "the class of the copies (each source's)"),         \
        VALUE("part-size", "SIZE", "a larger object is copied in parts of this size (5G)"), \
        VALUE("parallel", "N", "with --recursive, objects in flight (8)")
#define COPIES                                                                            \
    "After BUCKET or a KEY that ends in /, the source's name is added. A copy keeps its " \
    "source's\n"                                                                          \
    "metadata, tags, class and encryption, but not its ACL, its lock or its older versions."
#define POD_LISTEN VALUE("listen", "HOST:PORT", "where it listens")
#define POD_CATALOG VALUE("catalog", "URL", "postgresql://... ($STRIPESTORE_CATALOG_URL)")
#define REGISTRAR VALUE("registrar", "HOST:PORT", "where `pod registrar` listens")
#define TRUST                                      \
    LIST("user", "USER", "this user may take it"), \
        VALUE("trust", "FILE", "a trust policy instead; - for standard input")
#define LIMITS                                                                   \
    VALUE("requests", "N", "requests a second on each gateway; 0 for no limit"), \
        VALUE("bytes", "SIZE", "bytes a second on each gateway; 0 for no limit")

#define REMOTE                                                                     \
    VALUE("access-key", "ID", "a key of that store"),                              \
        VALUE("secret-key", "-", "read that key's secret from standard input"),    \
        VALUE("region", "REGION", "the region to sign for (us-east-1)"),           \
        VALUE("ca", "FILE", "trust these certificates, in place of the system's"), \
        VALUE("rate", "SIZE", "replicate at most this many bytes a second to it; 0 for no limit")

#define TARGET                                                                             \
    VALUE("secret", "-",                                                                   \
          "read a webhook's signing secret, or a broker's password, from standard input"), \
        VALUE("ca", "FILE", "trust these certificates for its TLS")

#define KEY_NAMES "KEY is an access key, or a user who has only one."
#define EXPIRIES \
    "WHEN is 90d, 2031-01-31 (as that day begins, in UTC), 2031-01-31T12:00:00Z or never."
#define HOLDER_NAMES "NAME is a user, group or role; if that is ambiguous, write group/NAME."
#define POLICY_NAMES "POLICY is a name or an ARN."
#define QOS_KEYS "KEY is an access key, a user who has only one, or anonymous."
#define POD_SETTINGS "STRIPESTORE_SECTION_KEY sets section.key."
#define PRIORITIES "P is low, normal, high or none."
#define DEV_NAMES "NAME is a zone (z1), a node (z1n2), gateway, gateway2, repaird or all."
#define DISK_NAMES "DISK is a disk's number, its UUID, NODE:PATH, or a node that has one disk."

const struct command commands[] = {
    {"put", "FILE BUCKET/KEY", "Store a file, or a tree", run_put,
     OPTIONS(FLAG("recursive", "FILE is a directory: store every file in it under KEY/"),
             VALUE("content-type", "TYPE", "the object's Content-Type"),
             VALUE("part-size", "SIZE", "larger input goes up in parts of this size (16M)"),
             VALUE("parallel", "N", "parts in flight (4); with --recursive, files (8)"), JSON),
     "FILE is - for standard input. After BUCKET or a KEY that ends in /, the file's name is "
     "added."},
    {"get", "BUCKET/KEY FILE", "Fetch an object, or a tree", run_get,
     OPTIONS(VERSION, FLAG("recursive", "fetch every object under KEY/ into the directory FILE"),
             VALUE("parallel", "N", "with --recursive, files in flight (8)"), JSON),
     "FILE is - for standard output, or a directory to put the file in.\n"
     "A file appears under its name only when it is whole."},
    {"ls", "[BUCKET[/PREFIX]]", "List objects, or your buckets", run_ls,
     OPTIONS(FLAG("folders", "stop at the next /, as a directory listing does"),
             FLAG("versions", "every version and delete marker, the newest first"), JSON),
     NULL},
    {"du", "BUCKET[/PREFIX]", "Add up the objects whose keys start with PREFIX", run_du,
     OPTIONS(FLAG("folders", "also give a sum for each folder at the next /"),
             FLAG("versions", "count older versions too"), JSON),
     "It lists them, so it takes time in proportion to their number."},
    {"cp", "BUCKET/KEY BUCKET/KEY", "Copy an object or a folder within the cluster", run_cp,
     OPTIONS(COPYING, VERSION, JSON), COPIES},
    {"mv", "BUCKET/KEY BUCKET/KEY", "Move an object or a folder within the cluster", run_mv,
     OPTIONS(COPYING, JSON),
     COPIES "\nEach source is deleted after it is copied, unless it has changed meanwhile."},
    {"rm", "BUCKET/KEY...", "Delete objects", run_rm,
     OPTIONS(FLAG("recursive", "delete every object whose key starts with KEY"), VERSION,
             FLAG("dry-run", "print what would be deleted, and delete nothing"),
             FLAG("yes", "do not ask")),
     "With --recursive, logs also takes logs.txt and logs-old/, while logs/ takes only\n"
     "the folder. On a terminal, it names what lies outside the folder and asks first."},
    {"presign", "BUCKET/KEY", "Print a link that needs no key", run_presign,
     OPTIONS(VALUE("expires", "DURATION", "how long it works, up to 7d (1h)"),
             VALUE("method", "METHOD", "GET, HEAD, PUT or DELETE (GET)")),
     NULL},

    {"status", "", "Show the cluster's health, nodes, disks and jobs", run_status,
     OPTIONS(FLAG("lost", "list the objects that have bytes in lost stripes"), JSON), NULL},
    {"stat", "BUCKET/KEY", "Show which fragment of an object is on which node", run_stat,
     OPTIONS(VERSION, JSON), NULL},

    {"bucket create", "NAME", "Create a bucket", run_bucket_create,
     OPTIONS(VALUE("layout", "L", "such as rs:8+4, lrc:8+2+2 or raid1:3"),
             VALUE("owner", "USER", "who owns it (you)"), JSON),
     "--layout and --owner need an admin key."},
    {"bucket list", "", "List buckets, with their layouts and sizes", run_bucket_list,
     OPTIONS(JSON), "Without an admin key, it gives only the names of your own."},
    {"bucket info", "BUCKET", "Show a bucket's size and settings", run_bucket_info, OPTIONS(JSON),
     "Its owner, layout, size and quota need an admin key."},
    {"bucket delete", "NAME", "Delete an empty bucket", run_bucket_delete, NULL, NULL},
    {"bucket set-compression", "BUCKET CODEC", "Compress a bucket with zstd, or turn that off",
     run_bucket_set_compression, OPTIONS(WAIT, JSON), NULL},
    {"bucket set-layout", "NAME L", "Convert a bucket to another layout, while in use",
     run_bucket_set_layout, OPTIONS(WAIT, JSON), NULL},
    {"bucket set-owner", "BUCKET NAME", "Give a bucket to another user", run_bucket_set_owner,
     OPTIONS(FLAG("enforce", "give them every object too, and turn the bucket's ACLs off"), JSON),
     NULL},
    {"bucket set-quota", "NAME", "Limit what a bucket may hold", run_bucket_set_quota,
     OPTIONS(QUOTA, JSON), NULL},

    {"layout set", "L", "Choose the layout of new buckets", run_layout_set,
     OPTIONS(FLAG("all", "also convert every bucket, while it is in use"), WAIT, JSON), NULL},

    {"class set", "NAME", "Give a storage class a layout, and disks", run_class_set,
     OPTIONS(VALUE("layout", "L", "its layout (each bucket's)"),
             VALUE("disks", "LABEL", "keep it on the disks with this label (any)"), WAIT, JSON),
     "NAME is one of S3's, such as STANDARD, STANDARD_IA or GLACIER. This replaces what the class\n"
     "had. What it holds is converted and moved while in use."},
    {"class list", "", "List storage classes, with their space and safety", run_class_list,
     OPTIONS(JSON), NULL},
    {"class remove", "NAME", "Take a storage class's layout and disks away", run_class_remove,
     OPTIONS(WAIT, JSON), "Its objects keep their class, and go back to their buckets' layouts."},

    {"key create", "NAME", "Create a key for a user, and the user if need be", run_key_create,
     OPTIONS(FLAG("admin", "it may run the cluster"), FLAG("read-only", "it may change nothing"),
             LIST("bucket", "BUCKET", "it works only in the buckets named"),
             VALUE("expires", "WHEN", "when it stops working (never)"),
             VALUE("access-key", "ID", "an existing access key, in place of a random one"),
             VALUE("secret-key", "-", "read that key's secret from standard input"), JSON),
     "The secret is shown only now. A user that this makes may create buckets.\n" EXPIRIES},
    {"key list", "", "List keys", run_key_list,
     OPTIONS(FLAG("last-used", "also show when each was last used"), JSON), NULL},
    {"key delete", "KEY", "Delete a key", run_key_delete, OPTIONS(JSON),
     KEY_NAMES " The user keeps their buckets."},
    {"key disable", "KEY", "Stop a key from working, until it is enabled", run_key_disable,
     OPTIONS(JSON), KEY_NAMES},
    {"key enable", "KEY", "Let a disabled key work again", run_key_enable, OPTIONS(JSON),
     KEY_NAMES},
    {"key expire", "KEY WHEN", "Set when a key stops working", run_key_expire, OPTIONS(JSON),
     KEY_NAMES "\n" EXPIRIES},

    {"grant", "NAME BUCKET[/PREFIX] LEVEL", "Let a user, group or role use a bucket or a folder",
     run_grant, OPTIONS(JSON),
     HOLDER_NAMES
     "\nLEVEL is read; write, which includes reading and deleting; or full.\n"
     "PREFIX is taken as a folder. A new grant on the same folder replaces the old one."},
    {"revoke", "NAME BUCKET[/PREFIX]", "Take a grant back", run_revoke, OPTIONS(JSON),
     HOLDER_NAMES},
    {"grants", "[NAME]", "List grants", run_grants,
     OPTIONS(VALUE("bucket", "BUCKET", "only those in this bucket"), JSON),
     "A user's come with those of their groups."},
    {"access check", "NAME ACTION [BUCKET[/KEY]]",
     "Say whether a request would be allowed, and why", run_access_check,
     OPTIONS(VALUE("source-ip", "ADDRESS", "where it comes from (as this command)"),
             VALUE("scheme", "SCHEME", "http or https (as this command)"), JSON),
     "NAME is a user, role/NAME, an access key or anonymous. ACTION is such as s3:GetObject.\n"
     "For a listing, KEY is the prefix; for an action of IAM or STS, give an ARN instead.\n"
     "The exit status is 0 if it is allowed, and 1 if it is denied."},

    {"user create", "NAME", "Create a user who has no rights yet", run_user_create, OPTIONS(JSON),
     "NAME may be an e-mail address."},
    {"user list", "", "List users", run_holder_list, OPTIONS(JSON), NULL},
    {"user show", "NAME", "Show a user's groups, keys, policies and grants", run_holder_show,
     OPTIONS(JSON), NULL},
    {"user disable", "NAME", "Stop a user's keys and sessions from working", run_holder_disable,
     OPTIONS(JSON), NULL},
    {"user enable", "NAME", "Let a disabled user work again", run_holder_enable, OPTIONS(JSON),
     NULL},
    {"user delete", "NAME", "Delete a user who owns no bucket", run_holder_delete,
     OPTIONS(FLAG("force", "first remove their keys, memberships, policies and grants"), JSON),
     NULL},
    {"user usage", "[NAME]", "Show what each user's buckets hold, and the quota", run_user_usage,
     OPTIONS(JSON), NULL},
    {"user set-quota", "NAME", "Limit what a user's buckets may hold together", run_user_set_quota,
     OPTIONS(QUOTA, JSON), NULL},

    {"group create", "NAME", "Create a group", run_group_create, OPTIONS(JSON), NULL},
    {"group list", "", "List groups", run_holder_list, OPTIONS(JSON), NULL},
    {"group show", "NAME", "Show a group's members, policies and grants", run_holder_show,
     OPTIONS(JSON), NULL},
    {"group add", "GROUP USER...", "Add users to a group", run_group_add, OPTIONS(JSON), NULL},
    {"group remove", "GROUP USER...", "Take users out of a group", run_group_remove, OPTIONS(JSON),
     NULL},
    {"group delete", "NAME", "Delete a group", run_holder_delete,
     OPTIONS(FLAG("force", "first remove its members, policies and grants"), JSON), NULL},

    {"policy create", "NAME FILE", "Create a policy from a JSON file", run_policy_create,
     OPTIONS(JSON), "FILE is - for standard input."},
    {"policy list", "", "List policies, the built-in ones too", run_policy_list, OPTIONS(JSON),
     NULL},
    {"policy show", "POLICY", "Show a policy, and who has it", run_policy_show, OPTIONS(JSON),
     POLICY_NAMES},
    {"policy update", "POLICY FILE", "Replace a policy's document", run_policy_update,
     OPTIONS(JSON), POLICY_NAMES " IAM keeps the last five versions."},
    {"policy attach", "POLICY NAME", "Give a policy to a user, group or role", run_policy_attach,
     OPTIONS(JSON), POLICY_NAMES "\n" HOLDER_NAMES},
    {"policy detach", "POLICY NAME", "Take a policy from a user, group or role", run_policy_detach,
     OPTIONS(JSON), POLICY_NAMES "\n" HOLDER_NAMES},
    {"policy delete", "POLICY", "Delete a policy", run_policy_delete,
     OPTIONS(FLAG("force", "first detach it from everyone"), JSON), POLICY_NAMES},

    {"role create", "NAME", "Create a role, which gives temporary keys", run_role_create,
     OPTIONS(TRUST, VALUE("max-session", "DURATION", "the longest that its keys may last (1h)"),
             JSON),
     NULL},
    {"role list", "", "List roles", run_holder_list, OPTIONS(JSON), NULL},
    {"role show", "NAME", "Show a role's policies, grants and trust policy", run_holder_show,
     OPTIONS(JSON), NULL},
    {"role trust", "NAME", "Replace who may take a role", run_role_trust, OPTIONS(TRUST, JSON),
     NULL},
    {"role assume", "NAME", "Take a role, and print a temporary key", run_role_assume,
     OPTIONS(VALUE("expires", "DURATION", "how long the key works, from 15m on (1h)"),
             VALUE("session", "NAME", "what the logs call this session (storectl)"), JSON),
     "NAME may be the role's ARN. Use it as: eval \"$(storectl role assume NAME)\""},
    {"role disable", "NAME", "Stop a role and its sessions from working", run_holder_disable,
     OPTIONS(JSON), NULL},
    {"role enable", "NAME", "Let a disabled role work again", run_holder_enable, OPTIONS(JSON),
     NULL},
    {"role delete", "NAME", "Delete a role, and end its sessions", run_holder_delete,
     OPTIONS(FLAG("force", "first remove its policies and grants"), JSON), NULL},

    {"provider add", "URL", "Accept the tokens of an OpenID Connect provider", run_provider_add,
     OPTIONS(LIST("client-id", "ID", "an audience that its tokens may name"),
             LIST("tag", "KEY=VALUE", "a tag, such as stripestore:groups-claim=groups"), JSON),
     "URL is its issuer, exactly as its tokens spell it."},
    {"provider list", "", "List providers", run_provider_list, OPTIONS(JSON), NULL},
    {"provider remove", "URL", "Remove a provider", run_provider_remove, OPTIONS(JSON), NULL},

    {"replicate", "[BUCKET] [REMOTE/BUCKET]",
     "Keep a copy of a bucket at another site, or show the lag", run_replicate,
     OPTIONS(VALUE("prefix", "PREFIX", "only the keys that start with this"),
             FLAG("deletes", "also delete there each version that is deleted here"),
             FLAG("no-deletes", "stop doing that"),
             FLAG("verify", "compare every version with its copy; exit status 1 if any differs"),
             FLAG("mend", "the same, and send what is missing or different"),
             FLAG("stop", "end it; the copies stay"),
             FLAG("wait", "return when the copy has caught up"), JSON),
     "It makes the other bucket if need be, turns on versioning in both, and copies what exists.\n"
     "Without REMOTE/BUCKET, it changes nothing, and shows what is replicated."},
    {"target add", "NAME URL", "Name a webhook or a broker that buckets may send events to",
     run_target_add, OPTIONS(TARGET, JSON),
     "URL is http(s)://HOST/PATH, nats://HOST/SUBJECT, amqp(s)://USER@HOST/VHOST?queue=QUEUE or "
     "kafka://HOST/TOPIC. Secrets are never shown again."},
    {"target set", "NAME", "Change a target's address or secret, and keep its backlog",
     run_target_set, OPTIONS(VALUE("url", "URL", "its new address"), TARGET, JSON),
     "--secret '' and --ca '' remove them."},
    {"target list", "", "List targets, with their backlogs", run_target_list, OPTIONS(JSON), NULL},
    {"target test", "NAME", "Have repaird send it a test event", run_target_test, OPTIONS(JSON),
     NULL},
    {"target flush", "", "Wait until every event so far has been sent", run_target_flush,
     OPTIONS(JSON), NULL},
    {"target remove", "NAME", "Forget a target", run_target_remove,
     OPTIONS(FLAG("force", "also remove the rules that name it, and drop its backlog"), JSON),
     NULL},
    {"watch", "BUCKET[/PREFIX]", "Show a bucket's events as they happen", run_watch,
     OPTIONS(LIST("event", "EVENT", "only this one, such as 's3:ObjectCreated:*'"),
             VALUE("suffix", "SUFFIX", "only keys that end so"),
             VALUE("count", "N", "exit after this many events"),
             FLAG("json", "print each event's record on a line")),
     NULL},

    {"import", "[REMOTE] [BUCKET...]", "Move buckets or users in from MinIO or S3", run_import,
     OPTIONS(FLAG("dry-run", "change nothing, and say what would be done"),
             VALUE("parallel", "N", "copy this many objects at once (16)"),
             FLAG("keep", "remove nothing that the source has deleted since the last run"),
             FLAG("merge", "replace older objects that were written here, and put rules over them"),
             FLAG("skip-lifecycle", "leave the lifecycle rules for a later run"),
             VALUE("iam", "FILE", "import this archive of `mc admin cluster iam export` instead"),
             VALUE("root", "NAME", "with --iam: MinIO's root user, if the archive leaves it open"),
             JSON),
     "Copies every version with its id, time, ETag, metadata, tags and lock, and each bucket's\n"
     "settings. With no BUCKET it takes them all. Run it again to resume, or for the last "
     "changes.\n"
     "It lists what it could not carry, and exits with 1 if that is data, a setting or a key."},
    {"remote add", "NAME URL", "Name another S3 store, to replicate to or import from",
     run_remote_add, OPTIONS(REMOTE, JSON),
     "URL is https://HOST[:PORT]. The secret is never shown again."},
    {"remote set", "NAME", "Change a remote's address, key or limit", run_remote_set,
     OPTIONS(VALUE("url", "URL", "its new address"), REMOTE, JSON),
     "--ca '' goes back to the system's authorities."},
    {"remote list", "", "List remotes", run_remote_list, OPTIONS(JSON), NULL},
    {"remote remove", "NAME", "Forget a remote and its key", run_remote_remove, OPTIONS(JSON),
     NULL},

    {"volume create", "BUCKET/NAME SIZE", "Make a thin block volume", run_volume_create,
     OPTIONS(JSON), "It takes space only as it is written. The bucket must not keep versions."},
    {"volume list", "[BUCKET]", "List volumes", run_volume_list, OPTIONS(JSON), NULL},
    {"volume info", "BUCKET/NAME", "Show a volume's space, server, snapshots and clones",
     run_volume_info, OPTIONS(JSON), NULL},
    {"volume resize", "BUCKET/NAME SIZE", "Change a volume's size", run_volume_resize,
     OPTIONS(FLAG("shrink", "allow a smaller size, which discards the end"), JSON),
     "A client sees the new size when it next connects."},
    {"volume delete", "BUCKET/NAME[@SNAPSHOT]", "Delete a volume or a snapshot", run_volume_delete,
     OPTIONS(FLAG("force", "even if it is being served, and with its snapshots"), JSON),
     "What a clone depends on cannot be deleted."},
    {"volume snapshot", "BUCKET/NAME SNAPSHOT", "Keep a volume as it is now", run_volume_snapshot,
     OPTIONS(JSON), "It has all that was flushed, as after a power cut."},
    {"volume clone", "BUCKET/NAME@SNAPSHOT BUCKET/NAME",
     "Make a volume that starts from a snapshot", run_volume_clone, OPTIONS(JSON), NULL},
    {"volume serve", "BUCKET/NAME[@SNAPSHOT]", "Export a volume over NBD, in the foreground",
     run_volume_serve,
     OPTIONS(VALUE("socket", "PATH", "listen on this Unix socket"),
             VALUE("listen", "HOST:PORT", "listen on TCP"),
             FLAG("force", "take the volume over from another server"),
             VALUE("tls-certificates", "DIR", "require TLS, and a certificate of each client"),
             VALUE("tls-psk", "FILE", "require TLS, with one of these shared keys"),
             VALUE("metrics", "HOST:PORT", "serve Prometheus metrics there"),
             VALUE("cache", "SIZE", "memory for the map of blocks (128M)"),
             VALUE("timeout", "DURATION", "how long a request waits for the cluster (10m)"),
             FLAG("accept-loss", "cut a damaged log off before the damage")),
     "It runs nbdkit. A snapshot is read-only, and may have any number of servers."},

    {"node add", "NAME", "Issue a node's certificate and config, and enrol it", run_node_add,
     OPTIONS(VALUE("zone", "ZONE", "its availability zone"),
             LIST("address", "HOST:PORT", "where it listens: one for each path"),
             LIST("disk", "PATH", "a disk's directory on the node"), LABELS, SITE, JSON),
     NULL},
    {"node invite", "", "Print a token with which one more server can join", run_node_invite,
     OPTIONS(FLAG("gateway", "that server also runs a gateway and repaird; needs PostgreSQL"),
             VALUE("expires", "DURATION", "how long the token works, up to 30d (1h)"),
             VALUE("dir", "DIR", "the first server's directory ($STRIPESTORE_DIR)"), JSON),
     "Run it on the cluster's first server. With --gateway, the token gives the master key."},
    {"node list", "", "List nodes", run_node_list, OPTIONS(JSON), NULL},
    {"node drain", "NAME", "Move every fragment off a node", run_node_drain,
     OPTIONS(WAIT, CANCEL, JSON), NULL},
    {"node remove", "NAME", "Retire a node's disks and revoke its certificate", run_node_remove,
     OPTIONS(FORCE, JSON), "Fragments that are still on it are rebuilt elsewhere."},

    {"disk add", "NODE PATH", "Format a blank directory on a node, and use it", run_disk_add,
     OPTIONS(FLAG("spare", "keep it empty until another disk is given up"),
             FLAG("adopt", "format nothing: it is a disk of this cluster, from elsewhere"),
             VALUE("label", "LABEL", "a label for storage classes, such as ssd or hdd"), CAPACITY,
             JSON),
     NULL},
    {"disk list", "", "List disks", run_disk_list, OPTIONS(FLAG("all", "retired ones too"), JSON),
     NULL},
    {"disk label", "DISK LABEL", "Label a disk, for storage classes", run_disk_label,
     OPTIONS(WAIT, JSON),
     DISK_NAMES "\nThe fragments of classes that have another label move off it."},
    {"disk unlabel", "DISK", "Take a disk's label away", run_disk_unlabel, OPTIONS(WAIT, JSON),
     DISK_NAMES},
    {"disk replace", "DISK [PATH]", "Put a blank disk in another's place", run_disk_replace,
     OPTIONS(CAPACITY, FORCE, WAIT, JSON),
     DISK_NAMES "\nPATH is the blank directory on the same node, by default the old disk's.\n"
                "An old disk that still serves is drained; any other is retired and rebuilt."},
    {"disk drain", "DISK", "Move every fragment off a disk", run_disk_drain,
     OPTIONS(WAIT, CANCEL, JSON), DISK_NAMES},
    {"disk remove", "DISK", "Retire a disk", run_disk_remove, OPTIONS(FORCE, JSON), DISK_NAMES},

    {"paths", "", "Show each path's state, rate, latency, queue and bytes", run_paths,
     OPTIONS(JSON), "The figures are those of the gateway that answers."},
    {"paths add", "NODE HOST:PORT", "Add a path to a node, or change one", run_paths_add,
     OPTIONS(VALUE("local", "HOST", "the address to connect from"),
             VALUE("weight", "N", "its share under the weight selector (1)"),
             FLAG("no-listen", "the address leads to the node already"), JSON),
     NULL},
    {"paths remove", "NODE HOST:PORT", "Stop using a path", run_paths_remove, OPTIONS(JSON), NULL},

    {"repair", "", "Rebuild damaged stripes now", run_job, OPTIONS(WAIT, JSON), NULL},
    {"scrub", "", "Check what the disks hold, and mend it", run_job,
     OPTIONS(FLAG("deep", "check parity as well as checksums"), WAIT, JSON), NULL},
    {"compact", "", "Merge, reshape and reclaim stripes, and give space back", run_job,
     OPTIONS(WAIT, JSON), NULL},
    {"rebalance", "", "Even out the disks, and empty those that drain", run_job,
     OPTIONS(WAIT, JSON), NULL},

    {"config list", "", "List the settings that can change while running", run_config_list,
     OPTIONS(JSON), NULL},
    {"config set", "SECTION.KEY [VALUE]", "Change a setting for the whole cluster", run_config_set,
     OPTIONS(JSON), "SECTION.KEY=VALUE works too. It overrides the config files."},
    {"config unset", "SECTION.KEY", "Go back to the config files' value", run_config_unset,
     OPTIONS(JSON), NULL},
    {"catalog accept", "", "Go on from a catalog that is older than the nodes", run_catalog_accept,
     OPTIONS(JSON), "What was written after that catalog was copied is given up."},
    {"catalog move", "DIR URL", "Move the catalog to an empty database, and rewrite DIR's configs",
     run_catalog_move, NULL,
     "URL is postgresql://... or sqlite:PATH. Stop the gateways and repaird first."},

    {"encryption list", "", "List the master key's versions, and their stripes",
     run_encryption_list, OPTIONS(JSON), NULL},
    {"encryption rotate", "", "Add a version of the master key, and write with it",
     run_encryption_rotate,
     OPTIONS(FLAG("prepare", "only add it to the key file, to be backed up and copied first"), SITE,
             KMS, JSON),
     NULL},
    {"encryption retire", "VERSION", "Rewrite all that an old master key encrypts",
     run_encryption_retire, OPTIONS(JSON),
     "It waits for that, and for collect.grace. If it is interrupted, run it again."},
    {"encryption wrap", "NAME", "Have a key of the KMS wrap the master keys", run_encryption_wrap,
     OPTIONS(SITE, KMS, JSON),
     "It rewrites DIR/keys/master.key. Run it again after rotating NAME in the KMS."},
    {"encryption unwrap", "", "Put the master keys back into their file in the clear",
     run_encryption_unwrap, OPTIONS(SITE, KMS, JSON), NULL},

    {"qos", "", "Show clients' priorities, the rules, and the model's accuracy", run_qos,
     OPTIONS(JSON), NULL},
    {"qos key", "KEY", "Set a key's priority and rate limits", run_qos_key,
     OPTIONS(VALUE("priority", "P", "its priority, whatever application it runs"),
             VALUE("ceiling", "P", "the highest priority that it can get"), LIMITS, JSON),
     QOS_KEYS " " PRIORITIES},
    {"qos bucket", "BUCKET", "Set a bucket's rate limits", run_qos_bucket, OPTIONS(LIMITS, JSON),
     NULL},
    {"qos record", "APPLICATION KEY", "Record what uses a key, as a run of an application",
     run_qos_record, OPTIONS(VALUE("seconds", "N", "for how long (60)"), WAIT, JSON), QOS_KEYS},
    {"qos train", "", "Train the model on all recordings, and show its accuracy", run_qos_train,
     OPTIONS(JSON), NULL},
    {"qos priority", "APPLICATION P", "Set the priority of a recognised application",
     run_qos_priority, OPTIONS(JSON), PRIORITIES},
    {"qos forget", "APPLICATION", "Remove an application's recordings and priority", run_qos_forget,
     OPTIONS(JSON), "The model knows it until the next training."},

    {"server", "DIR [DISK...]", "Run a store on this host, in the foreground", run_server,
     OPTIONS(VALUE("listen", "HOST:PORT", "where it serves S3 (0.0.0.0:9000); port 0 picks one"),
             VALUE("layout", "L", "the layout of new buckets (the safest that fits the disks)"),
             LABELS, CATALOG, LIST("set", "SECTION.KEY=VALUE", "a setting, for this run"),
             VALUE("join", "TOKEN", "become a node of the cluster that made the token"),
             VALUE("zone", "ZONE", "this host's availability zone (z1)"),
             VALUE("name", "NAME", "its node's name (the host's)"),
             VALUE("address", "HOST[:PORT]", "how other hosts reach its node (port 7000)")),
     "The first start makes DIR. Each DISK is an empty directory; with none, the disk is in DIR.\n"
     "It reads STRIPESTORE_ROOT_ACCESS_KEY, STRIPESTORE_ROOT_SECRET_KEY (or each with _FILE)\n"
     "and STRIPESTORE_BUCKETS. STRIPESTORE_SECTION_KEY sets section.key."},
    {"health", "[DIR]", "Succeed if the server in DIR serves", run_health, NULL,
     "DIR is $STRIPESTORE_DIR by default. It asks the server's gateway for /_health. If there\n"
     "is no gateway, it checks that the node takes connections."},
    {"pod node", "DIR DISK...", "Set up a storage pod of the Helm chart", run_pod_node,
     OPTIONS(VALUE("name", "NAME", "its node's name"),
             VALUE("address", "HOST:PORT", "how gateways reach it"), POD_LISTEN, REGISTRAR,
             VALUE("host", "NAME", "the Kubernetes node whose label gives its zone"),
             VALUE("zone", "ZONE", "its zone, if the registrar reads no labels (z1)")),
     "It reads STRIPESTORE_JOIN_SECRET. " POD_SETTINGS},
    {"pod gateway", "DIR", "Set up a gateway's pod, once there is a catalog", run_pod_gateway,
     OPTIONS(POD_LISTEN, POD_CATALOG), POD_SETTINGS},
    {"pod repaird", "DIR", "Set up a repaird's pod, once there is a catalog", run_pod_repaird,
     OPTIONS(POD_CATALOG), POD_SETTINGS},
    {"pod run", "DIR", "Run the daemon that was set up in a pod", run_pod_run, NULL,
     "A gateway takes up a new HTTPS certificate as soon as its file changes."},
    {"pod ready", "DIR", "Succeed if the cluster can count on this storage pod", run_pod_ready,
     OPTIONS(REGISTRAR), NULL},
    {"pod registrar", "DIR", "Make a chart's catalog, and admit its storage pods",
     run_pod_registrar,
     OPTIONS(POD_LISTEN, POD_CATALOG, VALUE("layout", "L", "the layout of new buckets"),
             VALUE("nodes", "N", "how many pods must have blank disks before a catalog is made"),
             VALUE("spare-from", "N", "from N nodes on, hold a pod while the data can lose none"),
             FLAG("upgrade-while-degraded", "let a pod get ready while another node is down"),
             VALUE("domain", "DOMAIN", "admit a node only at NAME.DOMAIN"),
             VALUE("zone-label", "LABEL", "the label of a Kubernetes node that names its zone")),
     "It reads STRIPESTORE_JOIN_SECRET, and the first key and buckets as `server` does.\n"
     "AWS_ENDPOINT_URL names all the gateways. A new catalog also gets its AWS_* key."},
    {"init", "DIR", "Write a new cluster's CA, certificates, configs, catalog and first key",
     run_init,
     OPTIONS(VALUE("cluster", "FILE", "the hosts, zones and disks, in place of all other options"),
             LIST("node", "SPEC", "name=NAME,zone=ZONE,address=HOST:PORT,disk=PATH"),
             VALUE("listen", "HOST:PORT", "where the gateway serves HTTP (127.0.0.1:9000)"),
             VALUE("listen-https", "HOST:PORT", "where it serves HTTPS"),
             LIST("host", "NAME", "a name or address by which clients reach it"), LAYOUT, CATALOG,
             SETTINGS),
     "In SPEC, address and disk may repeat, and label=LABEL may follow a disk.\n"
     "It starts nothing and formats nothing."},
    {"catalog create", "", "Create a new cluster's catalog, once its database is up",
     run_catalog_create,
     OPTIONS(VALUE("wait", "SECONDS", "how long the database may take to come up (120)"), SITE),
     NULL},
    {"hosts write", "", "Write each host's folder again, from DIR/cluster.conf", run_hosts_write,
     OPTIONS(SITE), "It enrols the nodes that are new in the file."},
    {"certificate list", "[DAEMON...]", "Show when the certificates in DIR expire",
     run_certificate_list, OPTIONS(SITE, JSON), NULL},
    {"certificate renew", "[DAEMON...]", "Replace certificates and their keys",
     run_certificate_renew,
     OPTIONS(VALUE("days", "N", "how long the new ones last (3650)"), SITE, JSON),
     "A daemon takes up its new files on SIGHUP."},
    {"generate", "KIND", "Print storectl's manual page, or its bash completion", run_generate, NULL,
     "KIND is man or bash."},
    {"recover", "[DIR]", "Rebuild a lost catalog from the disks and the master key", run_recover,
     OPTIONS(VALUE("dev", "DIR", "a dev cluster that is down; its nodes are started meanwhile"),
             FLAG("dry-run", "say what would come back, and write no catalog"),
             FLAG("force", "go ahead even if acknowledged writes may be missing"),
             LIST("address", "NODE=HOST:PORT", "where a node listens, if its config does not say"),
             VALUE("timeout", "DURATION", "how long to wait for a node that is slow (5m)"),
             FLAG("unencrypted", "trust stripes written while encryption.at_rest was off"), KMS,
             JSON),
     "DIR is the directory that init made ($STRIPESTORE_DIR). Stop the gateways and repaird\n"
     "first. A catalog that exists is never overwritten."},
    {"bench", "", "Measure the cluster's throughput and latency from here", run_bench,
     OPTIONS(VALUE("size", "SIZE", "one load, with objects of this size (1M)"),
             VALUE("connections", "N", "one load, with this many requests at once (16)"),
             VALUE("seconds", "N", "how long each load writes, and then reads (5)"),
             VALUE("layout", "L", "not the default layout; needs an admin key"), JSON),
     "Without --size or --connections it runs four loads, from 4K to 64M.\n"
     "It checks every byte that it reads, in a bucket of its own that it removes at the end."},
    {"plan", "[LAYOUT...]", "Compare layouts for a cluster, and recommend one", run_plan,
     OPTIONS(VALUE("zones", "N", "zones (3)"), VALUE("nodes-per-zone", "N", "nodes in each (2)"),
             VALUE("disks-per-node", "N", "disks on each (1)"),
             VALUE("disk-size", "SIZE", "each disk's capacity (16TB)"),
             VALUE("fill", "PERCENT", "how full the disks are (70)"),
             VALUE("failure-rate", "PERCENT", "of the disks, how many fail in a year (2)"),
             VALUE("repair-rate", "SIZE", "bytes a second (auto: 16M for each disk, up to 1G)"),
             VALUE("repair-delay", "DURATION", "before a rebuild (the default of repair.delay)"),
             VALUE("replace-time", "DURATION", "to put a new disk in, if a rebuild needs one (2d)"),
             VALUE("max-risk", "CHANCE", "the yearly chance of loss that you accept (1e-6)"),
             LIST("class", "SPEC", "plan a storage class on disks of its own"), JSON),
     "With no LAYOUT, it compares the usual ones that fit. It needs no cluster.\n"
     "SPEC is a class's name and then, between commas, any of layout=L, zones=N,\n"
     "nodes-per-zone=N, disks-per-node=N and disk-size=SIZE."},
    {"inspect", "DISK_DIR", "Read a disk without its node", run_inspect,
     OPTIONS(FLAG("records", "list every record"), JSON), NULL},

    {"dev up", "DIR", "Start a cluster on this machine, or start it again", run_dev_up,
     OPTIONS(VALUE("zones", "N", "zones (3)"), VALUE("nodes-per-zone", "N", "nodes in each (2)"),
             VALUE("disks-per-node", "N", "disks on each (1)"),
             VALUE("disk-size", "SIZE", "each disk's capacity (its file system's)"), LAYOUT,
             VALUE("paths", "N", "paths to each node (1)"),
             LIST("path-address", "HOST[,LOCAL]", "one path to each node at HOST, from LOCAL"),
             VALUE("node-netns", "NAME", "run the nodes in this network namespace"),
             VALUE("gateways", "N", "gateways (1)"),
             VALUE("port", "PORT", "the first gateway's; 0 picks one (9000)"), CATALOG, SETTINGS),
     "Afterwards, run `. DIR/env`. On an existing DIR, only --set and --port change anything."},
    {"dev down", "DIR", "Stop it, and keep its data", run_dev_down, NULL, NULL},
    {"dev kill", "DIR NAME", "Crash daemons with SIGKILL", run_dev_kill, NULL, DEV_NAMES},
    {"dev start", "DIR NAME", "Start daemons, and wait until they are in use", run_dev_start, NULL,
     DEV_NAMES},
    {"dev pause", "DIR NAME", "Freeze daemons with SIGSTOP", run_dev_pause, NULL, DEV_NAMES},
    {"dev resume", "DIR NAME", "Thaw daemons, and wait until they are in use", run_dev_resume, NULL,
     DEV_NAMES},
    {"dev wipe", "DIR NAME", "Destroy the disks of a node or zone, and replace them", run_dev_wipe,
     NULL, NULL},
    {"dev add", "DIR WHERE", "Add and start a node, a gateway or a repaird", run_dev_add,
     OPTIONS(VALUE("disks-per-node", "N", "the node's disks (as in dev up)"),
             VALUE("disk-size", "SIZE", "their capacity (as in dev up)"), JSON),
     "WHERE is the new node's zone, old or new (z1, z4), or gateway, or repaird."},
};

const size_t command_count = ARRAY_SIZE(commands);
