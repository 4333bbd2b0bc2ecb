#include "storectl/import/findings.h"

#include <pthread.h>
#include <stdio.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/progress.h"

struct findings {
    pthread_mutex_t lock;
    FILE *spool; /* NULL without --json */
    int64_t counts[FINDING_NOTE + 1];
};

enum status findings_new(struct invocation *run, struct findings **findings)
{
    FILE *spool = NULL;

    if (option_given(run, "json") && !(spool = tmpfile()))
        return error_errno(&run->error, "cannot make a temporary file for the report");
    *findings = xmalloc(sizeof **findings);
    **findings = (struct findings){.lock = PTHREAD_MUTEX_INITIALIZER, .spool = spool};
    return STATUS_OK;
}

static void print_line(enum finding_kind kind, struct subject subject, const char *reason)
{
    struct progress bar = progress_start("");
    SCOPED_TEXT about = {0};

    text_add(&about, subject.bucket ? subject.bucket : "");
    if (subject.key)
        text_printf(&about, "/%s", subject.key);
    if (subject.version && strcmp(subject.version, "null") != 0)
        text_printf(&about, ", version %s", subject.version);
    if (subject.name)
        text_printf(&about, "%s%s", about.length ? ", " : "", subject.name);
    bar.drawn_ms = bar.visible;
    progress_end(&bar);
    say("%s: %s: %s", kind == FINDING_FAILED ? "not carried" : "note", text_string(&about), reason);
    fflush(stdout);
}

static void spool_line(struct findings *findings, enum finding_kind kind, struct subject subject,
                       const char *reason)
{
    json_auto_t *finding = object_of("kind", kind == FINDING_FAILED ? "failed" : "note", "bucket",
                                     subject.bucket, "key", subject.key, "version", subject.version,
                                     "name", subject.name, "reason", reason, NULL);

    fputs(ftell(findings->spool) ? ",\n    " : "\n    ", findings->spool);
    json_dumpf(finding, findings->spool, JSON_ENSURE_ASCII);
}

void findings_add(struct findings *findings, enum finding_kind kind, struct subject subject,
                  const char *format, ...)
{
    SCOPED_TEXT reason = {0};
    va_list arguments;

    va_start(arguments, format);
    text_vprintf(&reason, format, arguments);
    va_end(arguments);

    pthread_mutex_lock(&findings->lock);
    findings->counts[kind]++;
    if (findings->spool)
        spool_line(findings, kind, subject, text_string(&reason));
    else
        print_line(kind, subject, text_string(&reason));
    pthread_mutex_unlock(&findings->lock);
}

int64_t findings_count(struct findings *findings, enum finding_kind kind)
{
    pthread_mutex_lock(&findings->lock);
    int64_t count = findings->counts[kind];
    pthread_mutex_unlock(&findings->lock);
    return count;
}

static enum status print_with_spool(FILE *spool, const json_t *summary, struct error *error)
{
    SCOPED_STRING *head = json_dumps(summary, JSON_INDENT(2) | JSON_ENSURE_ASCII);
    char buffer[BUFSIZ];

    if (fflush(spool) != 0 || ferror(spool) || fseek(spool, 0, SEEK_SET) != 0)
        return error_errno(error, "cannot write the report's temporary file");
    printf("%.*s,\n  \"findings\": [", (int)(strlen(head) - strlen("\n}")), head);
    for (size_t length; (length = fread(buffer, 1, sizeof buffer, spool)) > 0;)
        fwrite(buffer, 1, length, stdout);
    puts("\n  ]\n}");
    return ferror(spool) ? error_errno(error, "cannot read the report's temporary file")
                         : STATUS_OK;
}

enum status findings_print(struct findings *findings, json_t *summary, struct error *error)
{
    set_number(summary, "failed", findings->counts[FINDING_FAILED]);
    set_number(summary, "notes", findings->counts[FINDING_NOTE]);
    return findings->spool ? print_with_spool(findings->spool, summary, error) : STATUS_OK;
}

void findings_free(struct findings *findings)
{
    if (findings->spool)
        fclose(findings->spool);
    free(findings);
}
