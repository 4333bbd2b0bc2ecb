/* A request line and headers, an empty line, and a body, for a whole gateway that runs in this
 * process on a real catalog and real nodes. So it reaches every handler of XML, of headers and of
 * queries. None may hang, or answer 500.
 *
 * Every signature passes. BUCKET and UPLOAD stand for a bucket with the object `key`, and for an
 * upload of that key with one part. The admin API is kept out of reach, because it formats
 * directories and connects to addresses that a request names. */
#include <errno.h>
#include <netinet/in.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "gateway/auth/signature.h"
#include "tests/fuzz/fuzz.h"

int gateway_main(int argc, char **argv);
#define main gateway_main
#include "gateway/main.c" /* NOLINT(bugprone-suspicious-include) */
#undef main

enum {
    PORT = 9000, /* in the network namespace that run.py makes */
    INPUTS_PER_BUCKET = 300,
    READ_BYTES = 16 << 10,
    STATUS_AT = sizeof "HTTP/1.1"
};

static struct {
    pthread_t thread;
    sem_t serving;
    struct loop *loop;
    char bucket[32];
    char *upload;
} rig;

__typeof__(auth_verify) __wrap_auth_verify;
__typeof__(admin_handle) __wrap_admin_handle;
__typeof__(daemon_run) __wrap_daemon_run;

enum s3_error __wrap_auth_verify(const struct http_head *head, struct credentials *credentials,
                                 const char *secret, const char *host_bucket, struct error *detail)
{
    extern __typeof__(auth_verify) __real_auth_verify;

    __real_auth_verify(head, credentials, secret, host_bucket, detail);
    return S3_OK;
}

void __wrap_admin_handle(struct worker *worker, struct http_request *request)
{
    s3_handle(worker, request);
}

/* Leaves the signals to libFuzzer. */
void __wrap_daemon_run(struct loop *loop)
{
    rig.loop = loop;
    sem_post(&rig.serving);
    loop_run(loop);
}

static void add_with_names(struct text *out, struct bytes template)
{
    while (template.length) {
        const char *name = NULL;
        if (template.length >= 6 && memcmp(template.data, "BUCKET", 6) == 0)
            name = rig.bucket;
        if (template.length >= 6 && memcmp(template.data, "UPLOAD", 6) == 0)
            name = rig.upload;
        if (name) {
            text_add(out, name);
            take_bytes(&template, 6);
        } else {
            text_add_char(out, (char)take_byte(&template));
        }
    }
}

static void spell_request(struct text *wire, struct bytes input)
{
    struct bytes head = take_until(&input, "\n\n");
    struct text body = {0};
    time_t now = time(NULL);
    char date[AUTH_TIMESTAMP_SIZE];

    strftime(date, sizeof date, "%Y%m%dT%H%M%SZ", gmtime_r(&now, &(struct tm){0}));
    add_with_names(&body, input);
    add_with_names(wire, take_until(&head, "\n"));
    text_add(wire, " HTTP/1.1\r\n");
    while (head.length) {
        add_with_names(wire, take_until(&head, "\n"));
        text_add(wire, "\r\n");
    }
    text_printf(wire,
                "Host: localhost\r\nConnection: close\r\nContent-Length: %zu\r\nx-amz-date: %s\r\n"
                "x-amz-content-sha256: UNSIGNED-PAYLOAD\r\nAuthorization: AWS4-HMAC-SHA256 "
                "Credential=%s/%.8s/us-east-1/s3/aws4_request, SignedHeaders=host, "
                "Signature=%064d\r\n\r\n",
                body.length, date, getenv("AWS_ACCESS_KEY_ID"), date, 0);
    text_append(wire, text_string(&body), body.length);
    text_free(&body);
}

/* The caller frees the reply. */
static char *ask(struct bytes input)
{
    const struct sockaddr_in gateway = {AF_INET, htons(PORT), {htonl(INADDR_LOOPBACK)}, {0}};
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    struct text wire = {0};
    char piece[READ_BYTES];

    spell_request(&wire, input);
    REQUIRE(connect(fd, (const struct sockaddr *)&gateway, sizeof gateway) == 0);
    send(fd, wire.data, wire.length, MSG_NOSIGNAL);
    shutdown(fd, SHUT_WR);
    text_truncate(&wire, 0);
    for (ssize_t length; (length = read(fd, piece, sizeof piece)) != 0;) {
        if (length > 0)
            text_append(&wire, piece, (size_t)length);
        else if (errno != EINTR)
            break;
    }
    close(fd);
    return text_take(&wire);
}

static char *ask_for_success(const char *request)
{
    char *reply;

    while (strstr(reply = ask(bytes_of_string(request)), " 503 ")) {
        free(reply); /* it does not reach its nodes yet */
        clock_sleep_ms(10);
    }
    if (!strstr(reply, " 200 "))
        fuzz_fail(reply, __FILE__, __LINE__);
    return reply;
}

static void make_bucket(bool has_lock)
{
    snprintf(rig.bucket, sizeof rig.bucket, "b%016jx", (uintmax_t)random_u64());
    free(ask_for_success(has_lock ? "PUT /BUCKET\nx-amz-bucket-object-lock-enabled: true"
                                  : "PUT /BUCKET"));
    free(ask_for_success("PUT /BUCKET/key\n\n0123456789"));

    char *reply = ask_for_success("POST /BUCKET/key?uploads");
    const char *upload = strstr(reply, "<UploadId>") + strlen("<UploadId>");
    free(rig.upload);
    rig.upload = xstrndup(upload, strcspn(upload, "<"));
    free(reply);
    free(ask_for_success("PUT /BUCKET/key?partNumber=1&uploadId=UPLOAD\n\npart"));
}

static void *serve(void *arg)
{
    char *argv[] = {"gateway", "--config", getenv("STRIPESTORE_CONFIG"), NULL};

    gateway_main(ARRAY_SIZE(argv) - 1, argv);
    return arg;
}

static void stop(void)
{
    loop_stop(rig.loop);
    pthread_join(rig.thread, NULL);
}

void fuzz_set_up(void)
{
    REQUIRE(getenv("STRIPESTORE_CONFIG") && getenv("AWS_ACCESS_KEY_ID"));
    sem_init(&rig.serving, 0, 0);
    pthread_create(&rig.thread, NULL, serve, NULL);
    sem_wait(&rig.serving);
    atexit(stop);
}

void fuzz_one(struct bytes input)
{
    static size_t count;

    if (count++ % INPUTS_PER_BUCKET == 0)
        make_bucket(count / INPUTS_PER_BUCKET % 2);

    char *reply = ask(input);
    if (strlen(reply) > STATUS_AT && strncmp(reply + STATUS_AT, "500", 3) == 0)
        fuzz_fail(reply, __FILE__, __LINE__);
    free(reply);
}
