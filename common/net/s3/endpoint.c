#include "common/net/s3/endpoint.h"

#include <curl/curl.h>
#include <string.h>

#include "common/base/util.h"

#define HOST_SIGNS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_:[]"

enum status s3_endpoint_check(const char *url, struct error *error)
{
    const char *host = url;
    CURLU *parts = curl_url();
    bool is_url = curl_url_set(parts, CURLUPART_URL, url, 0) == CURLUE_OK;

    curl_url_cleanup(parts);
    if (!is_url || !(string_take_prefix(&host, "http://") || string_take_prefix(&host, "https://")))
        return error_set(error, STATUS_INVALID, "expected a URL such as https://HOST:PORT");

    const char *rest = host + strspn(host, HOST_SIGNS);
    if (rest == host || (rest[0] && strcmp(rest, "/") != 0))
        return error_set(error, STATUS_INVALID,
                         "the URL may hold only a host and a port: no user, password or path");
    return STATUS_OK;
}

char *s3_endpoint_host(const char *url)
{
    const char *host = strstr(url, "://") + strlen("://");

    return xstrndup(host, strcspn(host, "/"));
}
