/* An object's storage class, in requests and replies. */
#pragma once

#include "gateway/s3/request.h"

/* Sets the record's class from the request's x-amz-storage-class. */
enum s3_error storage_class_describe_object(struct s3_request *request, Object__Record *record);

/* In a write that stores anything of a class but STANDARD. It is refused while a daemon runs that
 * would overlook the class. */
enum s3_error storage_class_enable(struct db *db, struct s3_request *request);

/* For HEAD and GET. As in S3, STANDARD has no header. */
void storage_class_add_headers(struct s3_request *request, const Object__Record *record);
