"""Replication to a real MinIO."""

import pytest

from replication.test_other_stores import check_replication_to
from replication_support import SMALL

pytestmark = pytest.mark.long


def test_versions_arrive_at_minio_in_order_with_their_tags_and_locks(make_cluster, minio):
    check_replication_to(make_cluster(**SMALL), minio.url, minio.key)
