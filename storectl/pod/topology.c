#include "storectl/pod/topology.h"

#include <curl/curl.h>

#include "common/base/file.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/names/naming.h"

#define SERVICE_ACCOUNT "/var/run/secrets/kubernetes.io/serviceaccount/"
#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789.-"

enum {
    PATIENCE_S = 5,
    MAX_TOKEN_BYTES = 64 << 10,
    MAX_REPLY_BYTES = 4 << 20,
    HTTP_OK = 200
};

static size_t on_body(char *data, size_t size, size_t count, void *arg)
{
    struct text *body = arg;

    text_append(body, data, size * count);
    return body->length > MAX_REPLY_BYTES ? 0 : size * count;
}

static enum status get(const char *url, json_t **reply, struct error *error)
{
    SCOPED_TEXT token = {0};
    SCOPED_TEXT body = {0};
    long code = 0;
    TRY(file_read(SERVICE_ACCOUNT "token", MAX_TOKEN_BYTES, &token, error));

    CURL *curl = curl_easy_init();
    curl_easy_setopt(curl, CURLOPT_URL, url);
    curl_easy_setopt(curl, CURLOPT_PROXY, "");
    curl_easy_setopt(curl, CURLOPT_CAINFO, SERVICE_ACCOUNT "ca.crt");
    curl_easy_setopt(curl, CURLOPT_HTTPAUTH, CURLAUTH_BEARER);
    curl_easy_setopt(curl, CURLOPT_XOAUTH2_BEARER, text_string(&token));
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_TIMEOUT, (long)PATIENCE_S);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, &body);
    CURLcode result = curl_easy_perform(curl);
    curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &code);
    curl_easy_cleanup(curl);

    if (result != CURLE_OK)
        return error_set(error, STATUS_UNAVAILABLE, "%s", curl_easy_strerror(result));
    *reply = json_loads(text_string(&body), 0, NULL);
    if (code != HTTP_OK)
        return error_set(error, STATUS_UNAVAILABLE, "%ld %s", code, member_text(*reply, "message"));
    return STATUS_OK;
}

enum status topology_read_zone(const char *host, const char *label, char **zone,
                               struct error *error)
{
    const char *server = getenv("KUBERNETES_SERVICE_HOST");
    const char *port = getenv("KUBERNETES_SERVICE_PORT");
    if (!server || !port)
        return error_set(error, STATUS_INVALID, "the registrar can read labels only in a pod");
    if (!host[0] || host[strspn(host, HOST_CHARACTERS)])
        return error_set(error, STATUS_INVALID, "--host must name the pod's Kubernetes node");

    SCOPED_STRING *url = xasprintf(strchr(server, ':') ? "https://[%s]:%s/api/v1/nodes/%s"
                                                       : "https://%s:%s/api/v1/nodes/%s",
                                   server, port, host);
    json_auto_t *node = NULL;
    if (get(url, &node, error) != STATUS_OK)
        return error_set(error, STATUS_UNAVAILABLE, "cannot read the labels of the host %s: %s",
                         host, error->message);

    const char *value = json_string_value(json_object_get(member(node, "metadata.labels"), label));
    if (!value || !user_name_is_valid(value))
        return error_set(error, STATUS_INVALID,
                         "the host %s has no zone. Run: kubectl label node %s %s=ZONE", host, host,
                         label);
    *zone = xstrdup(value);
    return STATUS_OK;
}
