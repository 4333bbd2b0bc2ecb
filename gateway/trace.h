/* What is noted of each request as it goes, and at its end goes to the metrics, the logs and
 * quality of service. Call these on the request's loop. */
#pragma once

#include "common/base/telemetry/metrics.h"
#include "gateway/http/head.h"
#include "gateway/qos/qos.h"
#include "gateway/s3_error.h"

enum operation {
    OPERATION_UNKNOWN, /* refused before it had a route */
    OPERATION_ADMIN,
    OPERATION_CONSOLE,
    OPERATION_HEALTH,
    OPERATION_METRICS,
    OPERATION_IAM,
    OPERATION_STS,
    OPERATION_FIRST_S3 /* then one for each of s3_routes */
};

enum {
    TRACE_NAME_SIZE = 65,
    TRACE_SUBJECT_SIZE = 256
};

struct principal;

/* Starts zeroed. */
struct trace {
    uint64_t started_us;
    unsigned operation;
    unsigned status; /* 0 until the reply starts */
    bool is_whole;   /* all of the reply was written */
    bool is_endless; /* see trace_stop_timing() */
    const char *error_code;
    uint64_t received_bytes; /* of the body */
    uint64_t sent_bytes;     /* with the headers */
    uint64_t reply_bytes;    /* of the reply's body, as announced */
    uint64_t timed_bytes;    /* the whole MiB that have been reported */
    uint64_t timed_us;       /* and how long they took */
    struct qos_visit visit;
    char user[TRACE_NAME_SIZE]; /* who signed, or who assumed the role */
    char access_key[TRACE_NAME_SIZE];
    bool is_temporary; /* the rest is of its session */
    char role[TRACE_NAME_SIZE];
    char session[TRACE_NAME_SIZE];
    char subject[TRACE_SUBJECT_SIZE];
};

/* Only once the signature is verified. */
void trace_caller(struct trace *trace, const struct principal *caller, const char *access_key);
void trace_received(struct trace *trace, size_t length);
void trace_sent(struct trace *trace, size_t length);

/* An error that is the cluster's fault is also logged, but only a few in each second. */
void trace_error(struct trace *trace, const struct http_head *head, enum s3_error error,
                 const char *message);

/* For a reply that lasts as long as its client likes, and so says nothing of latency or load. The
 * request has no flow from then on. */
void trace_stop_timing(struct trace *trace, const struct http_head *head);
void trace_end(struct trace *trace, const struct http_head *head);

/* The S3 requests since the gateway started. From any thread. */
struct trace_totals {
    uint64_t failures; /* 5xx */
    uint64_t received_bytes;
    uint64_t sent_bytes;
    struct histogram reads; /* GET and HEAD */
    struct histogram writes;
};

struct trace_totals trace_totals(void);
