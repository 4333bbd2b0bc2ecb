#include "gateway/s3_error.h"

#include <stdarg.h>
#include <stdio.h>

static const struct {
    const char *code;
    unsigned status;
    const char *message;
} errors[S3_ERROR_COUNT] = {
    [S3_OK] = {"OK", 200, "OK"},
    [S3_ACCESS_CONTROL_LIST_NOT_SUPPORTED] = {"AccessControlListNotSupported", 400,
                                              "The bucket does not allow ACLs."},
    [S3_ACCESS_DENIED] = {"AccessDenied", 403, "Access Denied"},
    [S3_ACCESS_FORBIDDEN] = {"AccessForbidden", 403, "This CORS request is not allowed."},
    [S3_AUTHORIZATION_HEADER_MALFORMED] = {"AuthorizationHeaderMalformed", 400,
                                           "The Authorization header is malformed."},
    [S3_AUTHORIZATION_QUERY_PARAMETERS] =
        {"AuthorizationQueryParametersError", 400,
         "The query parameters that carry the signature are malformed."},
    [S3_BAD_DIGEST] = {"BadDigest", 400,
                       "The digest or checksum that you gave does not match the body."},
    [S3_BAD_REQUEST] = {"BadRequest", 400, "The request cannot be understood."},
    [S3_BUCKET_ALREADY_EXISTS] = {"BucketAlreadyExists", 409,
                                  "Another user has a bucket of this name."},
    [S3_BUCKET_ALREADY_OWNED_BY_YOU] = {"BucketAlreadyOwnedByYou", 409,
                                        "You already own a bucket of this name."},
    [S3_BUCKET_NOT_EMPTY] = {"BucketNotEmpty", 409,
                             "The bucket that you tried to delete is not empty."},
    [S3_ENTITY_TOO_LARGE] = {"EntityTooLarge", 400,
                             "The upload is larger than the maximum allowed size."},
    [S3_ENTITY_TOO_SMALL] = {"EntityTooSmall", 400,
                             "The upload is smaller than the minimum allowed size."},
    [S3_EXPIRED_TOKEN] = {"ExpiredToken", 400, "The session token has expired."},
    [S3_ILLEGAL_VERSIONING_CONFIGURATION] = {"IllegalVersioningConfigurationException", 400,
                                             "The versioning configuration is not valid."},
    [S3_INCOMPLETE_BODY] = {"IncompleteBody", 400,
                            "The body does not have the number of bytes that was announced."},
    [S3_INCORRECT_NUMBER_OF_FILES_IN_POST_REQUEST] = {"IncorrectNumberOfFilesInPostRequest", 400,
                                                      "POST takes exactly one file."},
    [S3_INTERNAL_ERROR] = {"InternalError", 500, "An internal error occurred. Try again."},
    [S3_INVALID_ACCESS_KEY_ID] = {"InvalidAccessKeyId", 403, "The access key id does not exist."},
    [S3_INVALID_ARGUMENT] = {"InvalidArgument", 400, "An argument is not valid."},
    [S3_INVALID_BUCKET_ACL_WITH_OBJECT_OWNERSHIP] =
        {"InvalidBucketAclWithObjectOwnership", 400,
         "A bucket with BucketOwnerEnforced ownership cannot have ACLs."},
    [S3_INVALID_BUCKET_NAME] = {"InvalidBucketName", 400, "The bucket name is not valid."},
    [S3_INVALID_BUCKET_STATE] = {"InvalidBucketState", 409,
                                 "The request is not valid in the bucket's current state."},
    [S3_INVALID_DIGEST] = {"InvalidDigest", 400, "The Content-MD5 that you gave is not valid."},
    [S3_INVALID_ENCRYPTION_ALGORITHM] = {"InvalidEncryptionAlgorithmError", 400,
                                         "The encryption algorithm is not valid."},
    [S3_INVALID_LOCATION_CONSTRAINT] = {"InvalidLocationConstraint", 400,
                                        "The location constraint is not valid."},
    [S3_INVALID_OBJECT_STATE] = {"InvalidObjectState", 403,
                                 "Restore is not allowed for the object's current storage class."},
    [S3_INVALID_PART] = {"InvalidPart", 400,
                         "A part was not found, or its ETag or checksum does not match."},
    [S3_INVALID_PART_NUMBER] = {"InvalidPartNumber", 416,
                                "The requested part number is not satisfiable."},
    [S3_INVALID_PART_ORDER] = {"InvalidPartOrder", 400, "The parts are not in ascending order."},
    [S3_INVALID_POLICY_DOCUMENT] = {"InvalidPolicyDocument", 400,
                                    "The form's policy document is not valid."},
    [S3_INVALID_RANGE] = {"InvalidRange", 416, "The requested range is not satisfiable"},
    [S3_INVALID_REDIRECT_LOCATION] = {"InvalidRedirectLocation", 400,
                                      "The website redirect location is not valid."},
    [S3_INVALID_REQUEST] = {"InvalidRequest", 400, "The request is not valid."},
    [S3_INVALID_RETENTION_PERIOD] = {"InvalidRetentionPeriod", 400,
                                     "The retention period is not valid."},
    [S3_INVALID_STORAGE_CLASS] = {"InvalidStorageClass", 400, "The storage class is not valid."},
    [S3_INVALID_TAG] = {"InvalidTag", 400, "A tag is not valid."},
    [S3_INVALID_TOKEN] = {"InvalidToken", 400,
                          "The session token is malformed, or is not this access key's."},
    [S3_INVALID_URI] = {"InvalidURI", 400, "The URI cannot be parsed."},
    [S3_KEY_TOO_LONG] = {"KeyTooLongError", 400, "The key is longer than 1024 bytes."},
    [S3_KMS_INVALID_STATE] = {"KMS.KMSInvalidStateException", 400, "The KMS key cannot be used."},
    [S3_KMS_NOT_FOUND] = {"KMS.NotFoundException", 400, "The KMS key does not exist."},
    [S3_MALFORMED_ACL] = {"MalformedACLError", 400,
                          "The ACL is not well-formed XML, or does not fit the schema."},
    [S3_MALFORMED_POLICY] = {"MalformedPolicy", 400, "The policy is not valid."},
    [S3_MALFORMED_POST_REQUEST] = {"MalformedPOSTRequest", 400,
                                   "The body is not well-formed multipart/form-data."},
    [S3_MALFORMED_TRAILER] =
        {"MalformedTrailerError", 400,
         "The trailer is not well-formed, or is not the one that was announced."},
    [S3_MALFORMED_XML] = {"MalformedXML", 400,
                          "The XML is not well-formed, or does not fit the schema."},
    [S3_MAX_MESSAGE_LENGTH_EXCEEDED] = {"MaxMessageLengthExceeded", 400,
                                        "The request body is too large."},
    [S3_MAX_POST_PRE_DATA_LENGTH_EXCEEDED] = {"MaxPostPreDataLengthExceededError", 400,
                                              "The form fields before the file are too large."},
    [S3_METADATA_TOO_LARGE] = {"MetadataTooLarge", 400, "The user metadata is larger than 2 KiB."},
    [S3_METHOD_NOT_ALLOWED] = {"MethodNotAllowed", 405,
                               "The method is not allowed on this resource."},
    [S3_MISSING_CONTENT_LENGTH] = {"MissingContentLength", 411,
                                   "The Content-Length header is required."},
    [S3_MISSING_SECURITY_HEADER] = {"MissingSecurityHeader", 400, "A required header is missing."},
    [S3_NO_SUCH_BUCKET] = {"NoSuchBucket", 404, "The specified bucket does not exist"},
    [S3_NO_SUCH_BUCKET_POLICY] = {"NoSuchBucketPolicy", 404, "The bucket policy does not exist"},
    [S3_NO_SUCH_CONFIGURATION] = {"NoSuchConfiguration", 404, "There is no such configuration."},
    [S3_NO_SUCH_CORS_CONFIGURATION] = {"NoSuchCORSConfiguration", 404,
                                       "The CORS configuration does not exist"},
    [S3_NO_SUCH_KEY] = {"NoSuchKey", 404, "The specified key does not exist."},
    [S3_NO_SUCH_LIFECYCLE_CONFIGURATION] = {"NoSuchLifecycleConfiguration", 404,
                                            "The lifecycle configuration does not exist"},
    [S3_NO_SUCH_OBJECT_LOCK_CONFIGURATION] = {"NoSuchObjectLockConfiguration", 404,
                                              "The object has no object lock configuration."},
    [S3_NO_SUCH_PUBLIC_ACCESS_BLOCK_CONFIGURATION] =
        {"NoSuchPublicAccessBlockConfiguration", 404,
         "The public access block configuration was not found"},
    [S3_NO_SUCH_TAG_SET] = {"NoSuchTagSet", 404, "The TagSet does not exist"},
    [S3_NO_SUCH_UPLOAD] = {"NoSuchUpload", 404,
                           "The upload does not exist. It may have been aborted or completed."},
    [S3_NO_SUCH_VERSION] = {"NoSuchVersion", 404, "The specified version does not exist."},
    [S3_NO_SUCH_WEBSITE_CONFIGURATION] = {"NoSuchWebsiteConfiguration", 404,
                                          "The bucket has no website configuration."},
    [S3_NOT_IMPLEMENTED] = {"NotImplemented", 501,
                            "The request asks for something that is not implemented."},
    [S3_NOT_MODIFIED] = {"NotModified", 304, "Not Modified"},
    [S3_OBJECT_LOCK_CONFIGURATION_NOT_FOUND] = {"ObjectLockConfigurationNotFoundError", 404,
                                                "The bucket has no object lock configuration."},
    [S3_OWNERSHIP_CONTROLS_NOT_FOUND] = {"OwnershipControlsNotFoundError", 404,
                                         "The bucket ownership controls were not found"},
    [S3_PACKED_POLICY_TOO_LARGE] = {"PackedPolicyTooLarge", 400,
                                    "The session does not fit a token."},
    [S3_PRECONDITION_FAILED] = {"PreconditionFailed", 412,
                                "At least one of the preconditions does not hold."},
    [S3_QUOTA_EXCEEDED] = {"QuotaExceeded", 403, "The bucket's quota would be exceeded."},
    [S3_REPLICATION_CONFIGURATION_NOT_FOUND] = {"ReplicationConfigurationNotFoundError", 404,
                                                "The replication configuration was not found"},
    [S3_REQUEST_HEADER_SECTION_TOO_LARGE] =
        {"RequestHeaderSectionTooLarge", 400,
         "The request line and headers pass 32 KiB, 256 headers or 128 parameters."},
    [S3_REQUEST_TIMEOUT] = {"RequestTimeout", 400,
                            "The connection was not read from or written to within the timeout."},
    [S3_REQUEST_TIME_TOO_SKEWED] =
        {"RequestTimeTooSkewed", 403,
         "The request time differs from the server's by more than 15 minutes."},
    [S3_SERVER_SIDE_ENCRYPTION_CONFIGURATION_NOT_FOUND] =
        {"ServerSideEncryptionConfigurationNotFoundError", 404,
         "The encryption configuration was not found"},
    [S3_SERVICE_UNAVAILABLE] = {"ServiceUnavailable", 503,
                                "Too few storage nodes answer. Try again."},
    [S3_SIGNATURE_DOES_NOT_MATCH] =
        {"SignatureDoesNotMatch", 403,
         "The signature does not match. Check the secret key and the signing method."},
    [S3_SLOW_DOWN] = {"SlowDown", 503, "Please reduce your request rate."},
    [S3_STORAGE_FULL] = {"StorageFull", 507, "The cluster has no room left."},
    [S3_UNEXPECTED_CONTENT] = {"UnexpectedContent", 400, "This request takes no body."},
    [S3_UNRESOLVABLE_GRANT_BY_EMAIL_ADDRESS] = {"UnresolvableGrantByEmailAddress", 400,
                                                "No user has this email address."},
    [S3_VERSION_CONFLICT] = {"VersionConflict", 409, "Another version of the key has this id."},
    [S3_X_AMZ_CONTENT_SHA256_MISMATCH] =
        {"XAmzContentSHA256Mismatch", 400,
         "The x-amz-content-sha256 header does not match the body."},

    [S3_DELETE_CONFLICT] = {"DeleteConflict", 409, "Something still depends on it."},
    [S3_ENTITY_ALREADY_EXISTS] = {"EntityAlreadyExists", 409, "The name is taken."},
    [S3_EXPIRED_IDENTITY_TOKEN] = {"ExpiredTokenException", 400, "The token has expired."},
    [S3_IDP_COMMUNICATION_ERROR] = {"IDPCommunicationError", 400,
                                    "The identity provider does not answer."},
    [S3_IDP_REJECTED_CLAIM] = {"IDPRejectedClaim", 403, "A claim of the token cannot be used."},
    [S3_INVALID_ACTION] = {"InvalidAction", 400, "The action is not supported."},
    [S3_INVALID_IDENTITY_TOKEN] = {"InvalidIdentityToken", 400, "The token is not valid."},
    [S3_INVALID_INPUT] = {"InvalidInput", 400, "A parameter has a value that is not valid."},
    [S3_LIMIT_EXCEEDED] = {"LimitExceeded", 409, "That would pass a limit."},
    [S3_MALFORMED_QUERY_STRING] = {"MalformedQueryString", 400, "The parameters cannot be read."},
    [S3_MISSING_ACTION] = {"MissingAction", 400,
                           "POST / is a call to IAM or STS, and needs an Action."},
    [S3_MISSING_AUTHENTICATION_TOKEN] = {"MissingAuthenticationToken", 403,
                                         "This action must be signed."},
    [S3_NO_SUCH_ENTITY] = {"NoSuchEntity", 404, "It does not exist."},
    [S3_UNMODIFIABLE_ENTITY] = {"UnmodifiableEntity", 400, "It cannot be changed."},
    [S3_VALIDATION_ERROR] = {"ValidationError", 400, "A parameter is not valid."},
};

const char *s3_error_code(enum s3_error error)
{
    return errors[error].code;
}

unsigned s3_error_status(enum s3_error error)
{
    return errors[error].status;
}

const char *s3_error_message(enum s3_error error)
{
    return errors[error].message;
}

enum s3_error s3_fail(struct error *detail, enum s3_error code, const char *format, ...)
{
    if (!detail)
        return code;

    va_list arguments;
    va_start(arguments, format);
    vsnprintf(detail->message, sizeof detail->message, format, arguments);
    va_end(arguments);
    return code;
}

enum s3_error s3_fail_plainly(struct error *detail, enum s3_error code)
{
    return s3_fail(detail, code, "%s", errors[code].message);
}
